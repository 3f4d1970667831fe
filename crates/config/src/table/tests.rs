//! What must hold for every row, so that a new one is tested by being there.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;

use crate::directive::{Role, Scope};
use crate::{Config, load, table};

/// Between them, these give every syntax a value other than its default.
const SAMPLES: &[&str] = &[
    "",
    "yes",
    "no",
    "auto",
    "7",
    "-1",
    "2049",
    "3mb",
    "1048577",
    "/",
    "a \"b\" 'c' \\ # é\t\n",
    "debug",
    "always",
    "swapdb",
    "panic",
    "hostname",
    "user",
    "allchannels",
    "allkeys-lru",
    "KEA",
    "* -::* 10.0.0.1",
    "1 2 3",
    "10 2",
    "tcp://*:5555 ipc://expired.sock",
    "zset list",
    "declared",
    "tlsv1.3",
    "normal 1 2 3 pubsub 4kb 5k 6",
];

#[test]
fn names_are_unique_and_lower_case() {
    let mut seen = HashSet::new();
    for name in table::all().iter().flat_map(|row| row.names()) {
        assert!(seen.insert(name), "{name} has two rows");
        assert_eq!(name, name.to_lowercase());
    }
}

#[test]
fn every_default_loads_back_in_silence() {
    let defaults = Config::default();
    let lines: Vec<String> = table::all().iter().flat_map(|row| row.lines(&defaults)).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, lines.join("\n")).unwrap();
    let loaded = load(Some(file.path()), &[]).unwrap();
    assert_eq!(loaded.notices, [""; 0]);
    assert_eq!(Config { origin: None, ..loaded.config }, defaults);
}

#[test]
fn every_row_changes_only_itself_and_survives_a_rewrite() {
    let defaults = Config::default();
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("ringkeep.conf");
    for row in table::all() {
        // A line about an array needs others beside it.
        if !matches!(row.role, Role::Honoured(_) | Role::Ignored(_)) || row.scope == Scope::Array {
            continue;
        }
        // Each rewrite starts from the last, so both appending and replacing are covered.
        fs::write(&file, "").unwrap();
        let mut changed = false;
        for sample in SAMPLES {
            let words = [format!("--{}", row.name), (*sample).into()].map(OsString::from);
            let Ok(loaded) = load(Some(&file), &words) else { continue };
            changed |= row.value(&loaded.config) != row.value(&defaults);
            for other in table::all().iter().filter(|other| other.name != row.name) {
                assert_eq!(other.value(&loaded.config), other.value(&defaults), "{words:?}");
            }
            loaded.config.rewrite().unwrap();
            assert_eq!(load(Some(&file), &[]).unwrap().config, loaded.config, "{words:?}");
        }
        assert!(changed, "no sample changes {}", row.name);
    }
}
