//! Finds the files that an `include` names.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::{fs, io};

use glob::{MatchOptions, Pattern};

use crate::syntax::Invalid;
use crate::text::os_reason;

/// How many files one configuration may read. It bounds nesting and wildcards too.
pub const FILES_MAX: usize = 256;

/// Looks for `pattern` from each of `bases`, and stops at the first that has it.
///
/// As in Redis, a wildcard may match nothing, so that a `conf.d` can be empty.
pub fn find(pattern: &Path, bases: &[&Path]) -> Result<Vec<PathBuf>, Invalid> {
    if has_wildcard(&pattern.to_string_lossy()) {
        let mut found = bases.iter().map(|base| expand(base, pattern));
        return found.find(|files| !files.as_ref().is_ok_and(Vec::is_empty)).unwrap_or(Ok(vec![]));
    }
    let mut tried: Vec<PathBuf> = bases.iter().map(|base| base.join(pattern)).collect();
    tried.dedup();
    // A path that cannot be examined counts as found, so that reading it gives the real reason.
    match tried.iter().find(|path| path.try_exists().unwrap_or(true)) {
        Some(path) => Ok(vec![path.clone()]),
        None => {
            let tried: Vec<String> = tried.iter().map(|path| format!("{path:?}")).collect();
            Err(Invalid::new("the file to include does not exist")
                .fix(format!("create {}, or correct the path", tried.join(" or "))))
        }
    }
}

pub fn too_many_files() -> Invalid {
    Invalid::new(format!("more than {FILES_MAX} files are included"))
        .fix("include fewer files, or join them")
}

fn has_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// Walks one component at a time, because `glob::glob` would read wildcards in `base`, and needs
/// every name on the way to be UTF-8.
fn expand(base: &Path, pattern: &Path) -> Result<Vec<PathBuf>, Invalid> {
    let mut paths = vec![base.to_owned()];
    for component in pattern {
        let text = component.to_string_lossy();
        if !has_wildcard(&text) {
            paths.iter_mut().for_each(|path| path.push(component));
            continue;
        }
        // To the shell and to Redis `**` is `*`; to `Pattern` it is special.
        let mut characters: Vec<char> = text.chars().collect();
        characters.dedup_by(|a, b| (*a, *b) == ('*', '*'));
        let wildcard = Pattern::new(&String::from_iter(characters))
            .map_err(|error| Invalid::new(format!("bad wildcard: {}", error.msg)))?;
        for directory in std::mem::take(&mut paths) {
            paths.extend(matches_in(&directory, &wildcard).map_err(|error| {
                Invalid::new(format!("cannot list {directory:?}: {}", os_reason(&error)))
            })?);
            if paths.len() > FILES_MAX {
                return Err(too_many_files());
            }
        }
    }
    paths.retain(|path| path.symlink_metadata().is_ok() && !path.is_dir());
    paths.sort();
    Ok(paths)
}

fn matches_in(directory: &Path, wildcard: &Pattern) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(directory) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(Vec::new());
        }
        entries => entries?,
    };
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let mut paths = Vec::new();
    for entry in entries {
        let entry = entry?;
        if wildcard.matches_with(&entry.file_name().to_string_lossy(), options) {
            paths.push(entry.path());
        }
    }
    Ok(paths)
}
