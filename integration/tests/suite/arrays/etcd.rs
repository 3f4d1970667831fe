//! The installed etcd, as one member on free ports.

use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use ringkeep_integration::{Process, ReservedPort, wait_until};
use tempfile::TempDir;

use crate::tls::rig::Authority;

pub struct Etcd {
    process: Option<Process>,
    pub port: ReservedPort,
    peer_port: ReservedPort,
    folder: TempDir,
    /// Those of the server, and those of `etcdctl`.
    options: [Vec<String>; 2],
}

impl Etcd {
    pub fn start() -> Self {
        Self::with(Default::default())
    }

    pub fn with_tls(authority: &Authority) -> Self {
        let option = |name, file| format!("--{name}={}", authority.path(file));
        Self::with([
            vec![option("cert-file", "server.crt"), option("key-file", "server.key")],
            vec![option("cacert", "ca.crt")],
        ])
    }

    fn with(options: [Vec<String>; 2]) -> Self {
        let [port, peer_port] = [(); 2].map(|()| ReservedPort::new());
        let mut etcd =
            Self { process: None, port, peer_port, folder: TempDir::new().unwrap(), options };
        etcd.resume();
        etcd
    }

    pub fn url(&self) -> String {
        match self.options[0].is_empty() {
            true => format!("http://127.0.0.1:{}", self.port.number),
            false => format!("https://localhost:{}", self.port.number),
        }
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn lose_data(&mut self) {
        self.kill();
        self.folder = TempDir::new().unwrap();
    }

    pub fn resume(&mut self) {
        let (url, peer) = (self.url(), format!("http://127.0.0.1:{}", self.peer_port.number));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(self.folder.path().join("data")).args(&self.options[0]);
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.args(["--initial-cluster", &format!("default={peer}"), "--bcrypt-cost", "4"]);
        command.args([
            "--heartbeat-interval",
            "20",
            "--election-timeout",
            "100",
            "--log-level",
            "error",
        ]);
        self.process = Some(Process::spawn(&mut command));
        wait_until("etcd listens", || {
            TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number)).is_ok()
        });
        wait_until("etcd answers", || self.try_control("get any").is_some());
    }

    #[track_caller]
    pub fn control(&self, line: &str) -> String {
        self.try_control(line).expect(line)
    }

    fn try_control(&self, line: &str) -> Option<String> {
        let mut command = Command::new("etcdctl");
        command.env("ETCDCTL_API", "3").args(["--endpoints", &self.url()]).args(&self.options[1]);
        let output = command.args(line.split(' ')).output().expect("the etcdctl program");
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into())
    }
}
