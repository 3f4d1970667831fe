//! Having a test here also makes `cargo test` build the program, which `integration/` then drives.

use std::process::Command;

fn output_of(option: &str) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_ringkeep")).arg(option).output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn version_and_help_are_not_taken_for_directives() {
    assert_eq!(output_of("--version"), format!("ringkeep {}\n", env!("CARGO_PKG_VERSION")));
    assert!(output_of("--help").contains("ringkeep check FILE"));
}
