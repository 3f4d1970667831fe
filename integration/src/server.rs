//! A server process that lives as long as its test.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::process::{self, Child, ExitStatus, Stdio};
use std::{env, thread};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::port::ReservedPort;
use crate::{Client, Command, error_starting, wait_until};

const START_ATTEMPTS: usize = 5;

/// `$RINGKEEP_BIN`, or else the `ringkeep` that Cargo built with the same profile as this test.
pub fn ringkeep_binary() -> PathBuf {
    let path = env::var_os("RINGKEEP_BIN").map_or_else(
        || {
            let test = env::current_exe().expect("the path of the test executable");
            test.ancestors().nth(2).expect("a test in target/PROFILE/deps").join("ringkeep")
        },
        PathBuf::from,
    );
    // Made absolute, because the server starts in its own folder.
    path.canonicalize().unwrap_or_else(|error| {
        panic!(
            "{}: {error}. Run `cargo build --profile test -p ringkeep`, or set RINGKEEP_BIN.",
            path.display()
        )
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Program {
    Ringkeep,
    Redis,
}

/// How to start a server. Ports, `dir` and an empty `save` override its configuration file;
/// [`Launcher::set`] overrides both.
#[derive(Clone)]
#[must_use]
pub struct Launcher {
    program: Program,
    config: Option<String>,
    directives: Vec<String>,
    unix_socket: bool,
    environment: Vec<(String, OsString)>,
    files: Vec<(PathBuf, PathBuf)>,
    wrapper: Vec<OsString>,
}

impl Launcher {
    fn new(program: Program) -> Self {
        let (directives, environment, files, wrapper) = Default::default();
        Self { program, config: None, directives, unix_socket: false, environment, files, wrapper }
    }

    /// Adds `--directive value` to the command line. The value is split and unquoted as in a
    /// configuration file.
    pub fn set(mut self, directive: &str, value: impl ToString) -> Self {
        self.directives.extend(option(directive, value));
        self
    }

    pub fn env(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Copies a file or a folder to `name` in [`Server::dir`], before the first start.
    pub fn with_copy(mut self, source: impl Into<PathBuf>, name: &str) -> Self {
        self.files.push((source.into(), name.into()));
        self
    }

    /// Puts these words in front of the command line. Their program must `exec` the rest.
    pub fn under(mut self, words: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.wrapper = words.into_iter().map(Into::into).collect();
        self
    }

    pub fn threads(self, count: usize) -> Self {
        self.set("threads", count)
    }

    /// Starts the server on a file with this text, at [`Server::config_path`].
    pub fn config(mut self, text: impl Into<String>) -> Self {
        self.config = Some(text.into());
        self
    }

    /// Starts the server on a copy of this file, so that `CONFIG REWRITE` leaves it alone.
    #[track_caller]
    pub fn config_file(self, path: impl AsRef<Path>) -> Self {
        self.config(fs::read_to_string(path).expect("a readable configuration file"))
    }

    /// Also listens on [`Server::unix_socket`].
    pub fn unix_socket(mut self) -> Self {
        self.unix_socket = true;
        self
    }

    /// Starts the server and waits until it answers.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.clone().spawn();
        // A reserved port can still be lost to a program that asks for it by number.
        for _ in 1..START_ATTEMPTS {
            if server.comes_up() {
                return server;
            }
            if server.log().contains("Address already in use") {
                server = self.clone().spawn();
            }
        }
        server.expect_running();
        server
    }

    /// Starts a server that may refuse to run, and then returns its log.
    #[track_caller]
    pub fn try_start(self) -> Result<Server, String> {
        let mut server = self.spawn();
        if server.comes_up() { Ok(server) } else { Err(server.log()) }
    }

    /// Starts a server that must refuse to run, and returns its log.
    #[track_caller]
    pub fn expect_failure(self) -> String {
        let mut server = self.spawn();
        let status = server.wait_for_exit();
        assert!(status.code().is_some_and(|code| code != 0), "expected a refusal, got {status}");
        server.log()
    }

    fn spawn(self) -> Server {
        let home = Home::new(self.config.as_deref());
        self.files.iter().for_each(|(source, name)| copy_tree(source, &home.data().join(name)));
        let (port, metrics_port) = (ReservedPort::new(), ReservedPort::new());

        let mut words = self.wrapper;
        words.push(match self.program {
            Program::Ringkeep => ringkeep_binary().into(),
            Program::Redis => "redis-server".into(),
        });
        let mut command = process::Command::new(&words[0]);
        command.args(&words[1..]);
        command.args(self.config.map(|_| home.config()));
        command.args(["--port", &port.number.to_string()]).arg("--dir").arg(home.data());
        match self.program {
            Program::Ringkeep => command.args(["--metrics-port", &metrics_port.number.to_string()]),
            Program::Redis => command.args(["--bind", "127.0.0.1", "-::1"]),
        };
        command.args(["--save", ""]);
        if self.unix_socket {
            command.arg("--unixsocket").arg(home.socket());
        }
        command.args(self.directives).envs(self.environment);

        let log = File::create(home.log()).expect("a log file");
        command.stdout(log.try_clone().expect("a second handle on the log")).stderr(log);
        // Redis orders `SORT ... ALPHA` by the locale.
        command.stdin(Stdio::null()).current_dir(home.data()).env("LC_ALL", "C");
        let child = spawn(&mut command);
        Server { command, child, exit: None, port, metrics_port, home }
    }
}

fn option(directive: &str, value: impl ToString) -> Vec<String> {
    let words = Command::from(value.to_string());
    let words = words.iter().map(|word| String::from_utf8_lossy(word).into_owned());
    [format!("--{directive}")].into_iter().chain(words).collect()
}

fn copy_tree(source: &Path, target: &Path) {
    if source.is_dir() {
        fs::create_dir_all(target).expect("a folder for the copy");
        for entry in fs::read_dir(source).expect("a readable folder") {
            let name = entry.expect("a readable folder").file_name();
            copy_tree(&source.join(&name), &target.join(name));
        }
    } else {
        fs::copy(source, target).unwrap_or_else(|error| panic!("{}: {error}", source.display()));
    }
}

pub(crate) fn spawn(command: &mut process::Command) -> Child {
    command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"))
}

/// A server's temporary folder. Only what the server itself writes is in `data`.
struct Home(TempDir);

impl Home {
    fn new(config: Option<&str>) -> Self {
        let home = Self(TempDir::with_prefix("ringkeep-").expect("a temporary folder"));
        fs::create_dir(home.data()).expect("a data folder");
        if let Some(text) = config {
            fs::write(home.config(), text).expect("a configuration file");
        }
        home
    }

    fn data(&self) -> PathBuf {
        self.0.path().join("data")
    }

    fn config(&self) -> PathBuf {
        self.0.path().join("server.conf")
    }

    fn log(&self) -> PathBuf {
        self.0.path().join("server.log")
    }

    fn socket(&self) -> PathBuf {
        self.0.path().join("server.sock")
    }
}

/// Dropping it kills the process, prints its log if the test is failing, and fails the test if the
/// process panicked or ended without [`Server::wait_for_exit`].
pub struct Server {
    command: process::Command,
    child: Child,
    /// Set once the test knows that the process has ended.
    exit: Option<ExitStatus>,
    port: ReservedPort,
    metrics_port: ReservedPort,
    home: Home,
}

impl Server {
    /// Ringkeep with four shards and default settings.
    #[track_caller]
    pub fn start() -> Self {
        Self::ringkeep().threads(4).start()
    }

    pub fn ringkeep() -> Launcher {
        Launcher::new(Program::Ringkeep)
    }

    /// The installed `redis-server`, on loopback and without snapshots.
    pub fn redis() -> Launcher {
        Launcher::new(Program::Redis)
    }

    /// A new RESP2 connection over IPv4.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect((Ipv4Addr::LOCALHOST, self.port()))
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    pub fn metrics_port(&self) -> u16 {
        self.metrics_port.number
    }

    pub fn unix_socket(&self) -> PathBuf {
        self.home.socket()
    }

    pub fn dir(&self) -> PathBuf {
        self.home.data()
    }

    pub fn config_path(&self) -> PathBuf {
        self.home.config()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that the process has had resident.
    pub fn peak_resident_bytes(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()));
        let status = status.expect("the status of our own child");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        1024 * line.and_then(|size| size.trim().parse::<usize>().ok()).expect("a peak size")
    }

    /// All that the process has written to stdout and stderr, across restarts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home.log()).expect("a log file")).into_owned()
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        assert!(self.exit.is_none(), "the process has ended, and its id may be another's");
        kill_process(Pid::from_child(&self.child), signal).expect("a signal to our own child");
    }

    /// Stops the process as a hung machine would, and waits until every thread has. `Signal::CONT` undoes it.
    #[track_caller]
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("every thread has stopped", || {
            let threads =
                fs::read_dir(format!("/proc/{}/task", self.pid())).expect("our own child");
            let mut states =
                threads.flatten().filter_map(|it| fs::read_to_string(it.path().join("stat")).ok());
            states.all(|state| state.contains(") T "))
        });
    }

    /// Waits for an end that the test has asked for.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.has_exited());
        self.exit.expect("set by has_exited")
    }

    /// Waits for an end that the test has asked for, then starts the server again with the same
    /// command line, ports and folder.
    #[track_caller]
    pub fn restart(&mut self) {
        self.respawn();
        self.expect_running();
    }

    /// Like [`Self::restart`], without waiting until the server answers.
    #[track_caller]
    pub fn respawn(&mut self) {
        self.wait_for_exit();
        self.child = spawn(&mut self.command);
        self.exit = None;
    }

    /// Like [`Self::restart`], for a server that must refuse to run. Returns what it logged.
    #[track_caller]
    pub fn expect_failed_restart(&mut self) -> String {
        self.wait_for_exit();
        let earlier = self.log().len();
        self.respawn();
        let status = self.wait_for_exit();
        assert!(status.code().is_some_and(|code| code != 0), "expected a refusal, got {status}");
        self.log().split_off(earlier)
    }

    /// Overrides a directive from the next start on.
    pub fn set_for_restart(&mut self, directive: &str, value: impl ToString) {
        self.command.args(option(directive, value));
    }

    /// Ends the process as `kill -9` does, and waits until it has.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    fn has_exited(&mut self) -> bool {
        self.exit = self.child.try_wait().expect("the status of our own child");
        self.exit.is_some()
    }

    /// Waits until the server answers or exits, and tells which.
    #[track_caller]
    fn comes_up(&mut self) -> bool {
        wait_until("the server answers", || self.has_exited() || self.answers());
        self.exit.is_none()
    }

    #[track_caller]
    fn expect_running(&mut self) {
        assert!(self.comes_up(), "the server exited while starting");
    }

    /// A refusal such as NOAUTH is an answer too.
    fn answers(&self) -> bool {
        Client::try_connect((Ipv4Addr::LOCALHOST, self.port()))
            .or_else(|_| Client::try_connect((Ipv6Addr::LOCALHOST, self.port())))
            .or_else(|_| Client::try_connect_unix(&self.unix_socket()))
            .and_then(|mut client| client.try_call("PING"))
            .is_ok_and(|reply| !error_starting("LOADING").matches(&reply))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let died = self.exit.is_none() && self.has_exited();
        // Both fail only if the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();

        let log = self.log();
        let crashed = died || log.contains("panicked at");
        if crashed || thread::panicking() {
            let state = self.exit.map_or("still running".to_owned(), |status| status.to_string());
            eprintln!("---- log of {:?} ({state}) ----\n{log}", self.command);
        }
        assert!(!crashed || thread::panicking(), "the server died unexpectedly");
    }
}
