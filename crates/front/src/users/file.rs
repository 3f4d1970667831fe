//! Reading and writing the `aclfile`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use acl::ByName;
use config::Config;

use super::{Users, rule_context};

const FILE_BYTES_MAX: u64 = 16 << 20;

/// The error names the file, and each bad line.
pub(crate) fn read_file(path: &Path, config: &Config) -> Result<ByName, String> {
    let (name, mut text) = (path.display(), Vec::new());
    let read = File::open(config.dir.join(path))
        .and_then(|it| it.take(FILE_BYTES_MAX + 1).read_to_end(&mut text));
    if read.map_err(|error| format!("Error loading ACLs, opening file '{name}': {error}"))? as u64
        > FILE_BYTES_MAX
    {
        return Err(format!("Error loading ACLs: '{name}' is larger than 16 MB"));
    }
    acl::parse_file(&text, &rule_context(config)).map_err(|problems| {
        let lines = problems.iter().take(20).map(|(line, problem)| format!("{name}:{line}: {problem}. "));
        lines.collect::<String>() + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
    })
}

/// The file is whole at every moment. A new one is for its owner alone.
pub(crate) fn write_file(path: &Path, users: &Users) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let directory = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    let mut draft = tempfile::Builder::new().prefix(".ringkeep-").tempfile_in(directory)?;
    for user in users.all() {
        draft.write_all(&[acl::line_of(&user.name, &user.rules()), b"\n".into()].concat())?;
    }
    if let Ok(old) = fs::metadata(&path) {
        draft.as_file().set_permissions(old.permissions())?;
    }
    draft.as_file().sync_all()?;
    draft.persist(&path).map_err(|failure| failure.error)?;
    nds::sync_directory(directory)
}
