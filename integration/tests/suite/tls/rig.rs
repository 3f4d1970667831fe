//! Certificates, and a client that speaks TLS through OpenSSL, as most real ones do.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::ops::{Deref, DerefMut};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};

use ringkeep_integration::{Client, Launcher, ReservedPort, Server, wait_until};
use tempfile::{NamedTempFile, TempDir};

use crate::support::SHARDS;

const EC_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// A folder with `NAME.crt` and `NAME.key` for `ca`, and for `server` and `client`, which it signed.
pub struct Authority(TempDir);

impl Authority {
    pub fn new() -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.make("ca", EC_KEY);
        authority.issue("server", EC_KEY);
        authority.issue("client", EC_KEY);
        authority
    }

    pub fn issue(&self, name: &str, key_options: &str) {
        let extensions = "-addext basicConstraints=CA:false -addext subjectAltName=DNS:localhost";
        self.make(name, &format!("{key_options} -CA ca.crt -CAkey ca.key {extensions}"));
    }

    fn make(&self, name: &str, options: &str) {
        let line = format!("req -x509 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt");
        let mut openssl = Command::new("openssl");
        openssl.args(line.split(' ')).args(options.split(' ')).current_dir(&self.0);
        let output = openssl.output().expect("the openssl program");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    /// The options of `openssl s_client` that present a certificate.
    pub fn identity(&self, name: &str) -> String {
        format!("-cert {0}.crt -key {0}.key", self.path(name))
    }

    /// Makes `name` the certificate of a server that trusts this authority.
    pub fn equip(&self, launcher: Launcher, name: &str) -> Launcher {
        launcher
            .set("tls-cert-file", self.path(&format!("{name}.crt")))
            .set("tls-key-file", self.path(&format!("{name}.key")))
            .set("tls-ca-cert-file", self.path("ca.crt"))
    }
}

/// A server with a TLS port beside its plain one.
pub struct Secured {
    pub server: Server,
    pub authority: Authority,
    pub tls_port: ReservedPort,
}

impl Secured {
    #[track_caller]
    pub fn start() -> Self {
        Self::launch(Server::ringkeep().threads(SHARDS))
    }

    #[track_caller]
    pub fn launch(launcher: Launcher) -> Self {
        let (authority, tls_port) = (Authority::new(), ReservedPort::new());
        let server = authority.equip(launcher, "server").set("tls-port", tls_port.number).start();
        Self { server, authority, tls_port }
    }

    /// A client with a good certificate.
    pub fn tunnel(&self) -> Tunnel {
        self.tunnel_with(&self.authority.identity("client"))
    }

    /// `options` are for `openssl s_client`, which checks the server against our authority.
    pub fn tunnel_with(&self, options: &str) -> Tunnel {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let client = Client::connect(listener.local_addr().unwrap());
        let far_end = OwnedFd::from(listener.accept().unwrap().0);
        let log = NamedTempFile::new().unwrap();
        let openssl = Command::new("openssl")
            .args(["s_client", "-brief", "-nocommands", "-verify_return_error"])
            .args(["-connect", &format!("127.0.0.1:{}", self.tls_port.number)])
            .args(["-CAfile", &self.authority.path("ca.crt")])
            .args(options.split_whitespace())
            .stdin(far_end.try_clone().unwrap())
            .stdout(far_end)
            .stderr(File::create(&log).unwrap())
            .spawn()
            .expect("the openssl program");
        Tunnel { client, openssl, log }
    }

    /// What OpenSSL says of the session, if the server answers in it.
    pub fn session(&self, options: &str) -> Option<String> {
        let mut tunnel = self.tunnel_with(options);
        tunnel.try_call("PING").is_ok().then(|| tunnel.log())
    }
}

/// A [`Client`] whose bytes pass through `openssl s_client`. That blocks while replies are unread,
/// so requests that are sent ahead must fit in the sockets.
pub struct Tunnel {
    client: Client,
    openssl: Child,
    log: NamedTempFile,
}

impl Tunnel {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Waits for the end of the session, and checks that the server announced it.
    #[track_caller]
    pub fn expect_goodbye(&mut self) {
        self.expect_closed();
        wait_until("openssl exits", || self.openssl.try_wait().unwrap().is_some());
        assert!(!self.log().contains("unexpected eof"), "{}", self.log());
    }
}

impl Deref for Tunnel {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Tunnel {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        // Both fail only if the process is already gone.
        _ = self.openssl.kill();
        _ = self.openssl.wait();
    }
}
