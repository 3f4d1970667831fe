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

#[test]
fn bash_completes_commands_and_directives() {
    let complete = |words: &str| {
        let script = format!(
            r#"source <("$0" completions bash); COMP_WORDS=(ringkeep {words})
               COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
               _ringkeep ringkeep "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}""#
        );
        let bash =
            Command::new("bash").args(["-c", &script, env!("CARGO_BIN_EXE_ringkeep")]).output();
        String::from_utf8(bash.unwrap().stdout).unwrap()
    };
    assert_eq!(complete("imp"), "import\n");
    assert_eq!(complete("--nds-w"), "--nds-watermark\n");
    assert_eq!(complete("check a.conf --array-pl"), "--array-placement\n");
}
