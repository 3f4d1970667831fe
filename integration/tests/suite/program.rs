//! The command line, the log and the pid file.

use std::fs;
use std::process::Command;

use ringkeep_integration::{Server, Signal, error_starting, ringkeep_binary, unordered};
use tempfile::TempDir;

use crate::support::{SHIPPED_CONFIG, assert_contains};

/// Runs `ringkeep check` on the first of `files`, and returns its exit code and output.
fn check(files: &[(&str, &str)], overrides: &[&str]) -> (i32, String) {
    let dir = TempDir::new().unwrap();
    files.iter().for_each(|(name, text)| fs::write(dir.path().join(name), text).unwrap());
    let mut command = Command::new(ringkeep_binary());
    let output =
        command.args(["check", "main.conf"]).args(overrides).current_dir(&dir).output().unwrap();
    assert_eq!(fs::read_dir(&dir).unwrap().count(), files.len(), "a check left files behind");
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn check_accepts_good_files_and_starts_nothing() {
    let running = Server::start();
    let shipped = fs::read_to_string(SHIPPED_CONFIG).unwrap();
    assert_eq!(check(&[("main.conf", &shipped)], &[]), (0, "The configuration is valid.\n".into()));
    let text = format!("port {}\nlogfile log\npidfile pid\nio-threads 4\n", running.port());
    let (code, output) = check(&[("main.conf", &text)], &[]);
    assert_eq!(code, 0);
    assert_contains(&output, &["notice:", "io-threads", "valid"]);
}

#[test]
fn check_names_the_file_the_line_and_the_fix() {
    let main = "port 7000\nmaxclinets 5\ninclude more.conf\nappendonly yes\n";
    let files = [("main.conf", main), ("more.conf", "\n\nprotected-mode true\n")];
    let (code, output) = check(&files, &["--prot", "1"]);
    assert_eq!(code, 1);
    assert_contains(&output, &["main.conf:2:", "fix: did you mean 'maxclients'?"]);
    assert_contains(&output, &["more.conf:3:", "fix: write yes"]);
    assert_contains(&output, &["main.conf:4:", "only 'appendonly no' is supported"]);
    assert_contains(&output, &["command line:", "fix: did you mean 'port'?"]);

    let (code, output) = check(&[], &[]);
    assert_eq!(code, 1);
    assert_contains(&output, &["main.conf", "No such file"]);
}

#[test]
fn a_bad_file_stops_the_start() {
    let log = Server::ringkeep().config("\ntimeout soon\n").expect_failure();
    assert_contains(&log, &["server.conf:2:", "fix:"]);
}

#[test]
fn an_option_beats_the_file_which_beats_an_earlier_include() {
    let dir = TempDir::new().unwrap();
    let included = dir.path().join("base.conf");
    fs::write(&included, "timeout 100\nmaxclients 100\nproto-max-bulk-len 2mb\n").unwrap();
    let shipped = fs::read_to_string(SHIPPED_CONFIG).unwrap();
    let text = format!("{shipped}\ninclude {}\ntimeout 200\nmaxclients 200\n", included.display());
    let server = Server::ringkeep().config(text).set("timeout", 300).start();
    server.client().expect(
        "CONFIG GET timeout maxclients proto-max-bulk-len",
        unordered(["timeout", "300", "maxclients", "200", "proto-max-bulk-len", "2097152"]),
    );
}

#[test]
fn threads_and_databases_shape_the_server() {
    let server = Server::ringkeep().threads(3).set("databases", 2).start();
    let mut client = server.client();
    assert_eq!(client.call("ARRAY HOSTS").items().len(), 3);
    client.expect("SELECT 1", "OK");
    client.expect("SELECT 2", error_starting("ERR DB index is out of range"));

    let cores = std::thread::available_parallelism().unwrap().get().min(128);
    assert_eq!(Server::ringkeep().start().client().call("ARRAY HOSTS").items().len(), cores);
}

#[test]
fn logfile_takes_the_log_and_follows_a_rotation() {
    let mut server = Server::ringkeep().set("logfile", "ringkeep.log").start();
    let (current, rotated) = (server.dir().join("ringkeep.log"), server.dir().join("rotated.log"));
    fs::rename(&current, &rotated).unwrap();
    server.signal(Signal::TERM);
    server.wait_for_exit();
    assert_contains(&fs::read_to_string(rotated).unwrap(), &["ready to accept connections"]);
    assert_contains(&fs::read_to_string(current).unwrap(), &["received SIGTERM", "stopped"]);
    assert_eq!(server.log(), "");
}

#[test]
fn loglevel_filters_and_can_change() {
    let server = Server::ringkeep().set("loglevel", "warning").set("maxclients", 100).start();
    let mut client = server.client();
    client.expect("PING", "PONG");
    assert_eq!(server.log(), "");
    client.expect("CONFIG SET loglevel verbose", "OK");
    server.client().expect("PING", "PONG");
    assert_contains(&server.log(), &["client connected"]);
}

#[test]
fn the_pid_file_lasts_as_long_as_the_server() {
    let mut server = Server::ringkeep().set("pidfile", "ringkeep.pid").start();
    let path = server.dir().join("ringkeep.pid");
    let rival = Server::ringkeep().set("port", server.port()).set("pidfile", path.display());
    rival.expect_failure();
    assert_eq!(fs::read_to_string(&path).unwrap(), format!("{}\n", server.pid()));
    server.signal(Signal::TERM);
    server.wait_for_exit();
    assert!(!path.exists());
}

#[test]
fn a_path_that_cannot_be_used_is_named() {
    for directive in ["logfile", "pidfile", "unixsocket", "dir"] {
        let log = Server::ringkeep().set(directive, "missing/file").expect_failure();
        assert_contains(&log, &["missing/file", "No such file"]);
    }
}

#[test]
fn huge_pages_are_off_on_request_and_under_a_small_limit() {
    let cases = [("disable-thp", "yes", 0), ("maxmemory", "64mb", 0), ("maxmemory", "1gb", 1)];
    for (directive, value, enabled) in cases {
        let server = Server::ringkeep().set(directive, value).start();
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
        let line = format!("THP_enabled:\t{enabled}");
        // A kernel without huge pages always says 0.
        let has_none = !std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists();
        assert!(status.contains(&line) || has_none, "{directive} {value}: {status}");
    }
}
