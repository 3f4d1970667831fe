//! The default ports and protected mode. These need fixed ports and a peer that is not loopback, so
//! the server and its clients run in a network namespace that has no way out.

use std::fs;
use std::process::Command;

use ringkeep_integration::{Process, ringkeep_binary, wait_until};
use tempfile::TempDir;

use crate::support::{SHIPPED_CONFIG, assert_contains};

/// From a range for documentation. Only the namespace has it.
const OUTSIDE: &str = "192.0.2.1";
const LOOPBACK: &str = "127.0.0.1";

struct Isolated {
    server: Process,
    _dir: TempDir,
}

impl Isolated {
    /// Gives `None` where the system allows no namespaces, as in most containers.
    fn start(arguments: &[&str]) -> Option<Self> {
        let unshare = || {
            let mut command = Command::new("unshare");
            command.args(["--map-root-user", "--net"]);
            command
        };
        if !unshare().arg("true").status().is_ok_and(|status| status.success()) {
            eprintln!("skipped: this system does not allow a network namespace");
            return None;
        }
        let script = format!("ip link set lo up && ip address add {OUTSIDE} dev lo && exec \"$@\"");
        let (mut command, dir) = (unshare(), TempDir::new().unwrap());
        command.args(["sh", "-c", &script, "sh"]).arg(ringkeep_binary()).args(arguments);
        let server = Process::spawn(command.current_dir(&dir));
        wait_until("the server is ready", || server.output().contains("ready to accept"));
        Some(Self { server, _dir: dir })
    }

    /// What `redis-cli` prints, on the default port.
    fn call(&self, host: &str, line: &str) -> String {
        let mut command = Command::new("nsenter");
        command.args(["--user", "--net", "--preserve-credentials", "--target"]);
        command.arg(self.server.pid().to_string()).args(["redis-cli", "-h", host]);
        let output = command.args(line.split(' ')).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    /// The IPv4 ports that are listened on.
    fn ports(&self) -> Vec<u16> {
        const LISTEN: &str = "0A";
        let table = fs::read_to_string(format!("/proc/{}/net/tcp", self.server.pid())).unwrap();
        let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
        let port = |row: Vec<&str>| u16::from_str_radix(&row[1][9..], 16).unwrap();
        let mut ports: Vec<_> = rows.filter(|row| row[3] == LISTEN).map(port).collect();
        ports.sort_unstable();
        ports
    }
}

#[test]
fn with_no_arguments_it_serves_loopback_port_6379_and_no_metrics() {
    let Some(server) = Isolated::start(&[]) else { return };
    assert_eq!(server.call(LOOPBACK, "PING"), "PONG\n");
    assert_contains(&server.call(OUTSIDE, "PING"), &["Connection refused"]);
    assert_eq!(server.ports(), [6379]);
}

#[test]
fn the_shipped_configuration_adds_metrics_on_9121() {
    let Some(server) = Isolated::start(&[SHIPPED_CONFIG]) else { return };
    assert_eq!(server.call(LOOPBACK, "PING"), "PONG\n");
    assert_contains(&server.call(OUTSIDE, "PING"), &["Connection refused"]);
    assert_eq!(server.ports(), [6379, 9121]);
}

#[test]
fn protected_mode_lasts_until_it_is_turned_off_or_there_is_a_password() {
    let Some(server) = Isolated::start(&["--bind", LOOPBACK, OUTSIDE]) else { return };
    assert_contains(&server.call(OUTSIDE, "SET k v"), &["DENIED", "requirepass"]);
    assert_eq!(server.call(LOOPBACK, "DBSIZE"), "0\n");

    assert_eq!(server.call(LOOPBACK, "CONFIG SET protected-mode no"), "OK\n");
    assert_eq!(server.call(OUTSIDE, "PING"), "PONG\n");
    assert_eq!(server.call(LOOPBACK, "CONFIG SET protected-mode yes requirepass pw"), "OK\n");
    assert_contains(&server.call(OUTSIDE, "PING"), &["NOAUTH"]);
    assert_eq!(server.call(OUTSIDE, "--no-auth-warning -a pw PING"), "PONG\n");
}

#[test]
fn protected_directives_can_be_opened_to_local_clients_only() {
    let line =
        format!("--bind {LOOPBACK} {OUTSIDE} --protected-mode no --enable-protected-configs local");
    let Some(server) = Isolated::start(&line.split(' ').collect::<Vec<_>>()) else { return };
    assert_contains(&server.call(OUTSIDE, "CONFIG SET dbfilename x"), &["protected config"]);
    assert_eq!(server.call(LOOPBACK, "CONFIG SET dbfilename x"), "OK\n");
}

#[test]
fn an_optional_address_that_the_machine_lacks_is_skipped() {
    let Some(server) = Isolated::start(&["--bind", "-192.0.2.2", LOOPBACK]) else { return };
    assert_eq!(server.call(LOOPBACK, "PING"), "PONG\n");
    assert_contains(&server.server.output(), &["skipping", "192.0.2.2"]);
}
