//! An ACL file has a line for each user: `user NAME RULE...`.

use std::collections::BTreeMap;

use crate::{Context, Rules};

pub type ByName = BTreeMap<Vec<u8>, Rules>;

/// Names and patterns have no spaces or zeros, so that a line can be split without quotes.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

pub fn line_of(name: &[u8], rules: &Rules) -> Vec<u8> {
    [vec![b"user".into(), name.into()], rules.words()].concat().join(&b' ')
}

/// Gives the users, or the number and the problem of each bad line. No problem quotes a password.
pub fn parse_file<F: Copy>(
    text: &[u8],
    context: &Context<'_, F>,
) -> Result<ByName, Vec<(usize, String)>> {
    let (mut users, mut problems) = (BTreeMap::new(), Vec::new());
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
        let words: Vec<_> =
            line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).collect();
        let problem = match words[..] {
            [] | [[b'#', ..], ..] => continue,
            [keyword, name, ref rules @ ..]
                if keyword.eq_ignore_ascii_case(b"user") && is_valid_name(name) =>
            {
                match Rules::new(context.grants_all_channels).with(rules.iter().copied(), context) {
                    Ok(rules) if users.insert(name.to_vec(), rules.clone()).is_none() => continue,
                    Ok(_) => format!("Duplicate user '{}' found", name.escape_ascii()),
                    Err(bad) => bad.to_string(),
                }
            }
            _ => "line should start with user keyword".into(),
        };
        problems.push((number, problem));
    }
    if problems.is_empty() { Ok(users) } else { Err(problems) }
}
