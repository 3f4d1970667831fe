//! A background program that lives as long as its test.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::thread;

use tempfile::NamedTempFile;

use crate::server::spawn;

/// Dropping it kills the process, and prints its output if the test is failing.
pub struct Process {
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().expect("a temporary file");
        let handle = || output.as_file().try_clone().expect("another handle on the file");
        let child = spawn(command.stdin(Stdio::null()).stdout(handle()).stderr(handle()));
        Self { child, output }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that the process has written to stdout and stderr.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).expect("an output file")).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("---- output of process {} ----\n{}", self.pid(), self.output());
        }
    }
}
