//! Turns `--port 7000 --bind a b` into the lines that a file would have.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use crate::table;
use crate::text::quote;

/// The error is a word that comes before any `--name`.
pub fn lines(words: &[OsString]) -> Result<Vec<Vec<u8>>, &[u8]> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    for word in words.iter().map(|word| word.as_bytes()) {
        let option = word.strip_prefix(b"--").map(|option| (option, split_name(option)));
        // A password may start with dashes, but a missing value must not swallow the next option.
        let wants_value = lines.last().is_some_and(|line| table::find(line).is_some());
        match (option, lines.last_mut()) {
            (Some((option, (name, rest))), _) if !wants_value || table::find(name).is_some() => {
                lines.push(match rest.strip_prefix(b"=") {
                    Some(value) => [name, b" ", quote(value).as_bytes()].concat(),
                    None => option.to_vec(),
                });
            }
            (_, Some(line)) => line.extend([b" ", quote(word).as_bytes()].concat()),
            (_, None) => return Err(word),
        }
    }
    // Redis reads a bare `--save` as `--save ""`, for launchers that drop empty arguments.
    for line in lines.iter_mut().filter(|line| line.eq_ignore_ascii_case(b"save")) {
        line.extend(b" \"\"");
    }
    Ok(lines)
}

/// The name ends at `=`, or at a space when `"--port 7000"` came as one word.
fn split_name(option: &[u8]) -> (&[u8], &[u8]) {
    option.split_at(option.iter().take_while(|byte| !b"= ".contains(byte)).count())
}
