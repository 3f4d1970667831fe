//! Gives libFuzzer the target that `FUZZ_TARGET` names. `fuzz/run` builds and runs this.
#![no_main]

use std::sync::LazyLock;

use ringkeep_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|(name, _)| *name == wanted);
    found.unwrap_or_else(|| panic!("there is no target '{wanted}'")).1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
