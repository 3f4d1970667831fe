//! What operators write.

use std::fs;

use config::Peer;

use crate::values::TABLE;

/// The input is a file, and its lines are also given to `CONFIG SET`. Whatever loads must load the same after `CONFIG REWRITE`.
pub fn configuration(input: &[u8]) {
    // It would read other files.
    let letters: String =
        input.iter().filter(|it| it.is_ascii_alphabetic()).map(|&it| char::from(it)).collect();
    if letters.to_lowercase().contains("clude") {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let load =
        || config::load(Some(file.path()), &[]).map(|it| it.config).map_err(|it| it.to_string());
    fs::write(&file, input).unwrap();
    let mut config = load().unwrap_or_else(|_| {
        fs::write(&file, "").unwrap();
        load().unwrap()
    });
    for line in input.split(|&byte| byte == b'\n').take(4) {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b' ').unwrap_or(0));
        if let Ok(changed) = config.with_changes(&[(name, value.trim_ascii())], Peer::Remote) {
            config = changed.config;
        }
    }
    if config.rewrite().is_ok() {
        let changed = load()
            .unwrap()
            .entries()
            .into_iter()
            .zip(config.entries())
            .find(|(new, old)| new != old);
        assert_eq!(changed, None);
    }
}

/// The input is an ACL file.
pub fn users(input: &[u8]) {
    let context = acl::Context { table: &*TABLE, grants_all_channels: false };
    for (name, rules) in acl::parse_file(input, &context).unwrap_or_default() {
        let again = acl::parse_file(&acl::line_of(&name, &rules), &context).unwrap();
        assert_eq!(again[&name].words(), rules.words());
    }
}
