//! Who is let in, on which terms, and with which files.

use std::fs;

use ringkeep_integration::{ReservedPort, Server, error_starting};

use super::rig::{Authority, Secured};
use crate::support::{SHARDS, assert_contains};

#[test]
fn tls_auth_clients_decides_who_needs_a_certificate() {
    let stranger = Authority::new();
    for launcher in [Server::redis(), Server::ringkeep().threads(SHARDS)] {
        let secured = Secured::launch(launcher);
        let clients =
            [secured.authority.identity("client"), String::new(), stranger.identity("client")];
        for (setting, admitted) in [
            ("yes", [true, false, false]),
            ("optional", [true, true, false]),
            ("no", [true, true, true]),
        ] {
            secured.server.client().expect(["CONFIG", "SET", "tls-auth-clients", setting], "OK");
            for version in ["-tls1_2", "-tls1_3"] {
                let admits =
                    |client: &String| secured.session(&format!("{version} {client}")).is_some();
                assert_eq!(clients.each_ref().map(admits), admitted, "{setting} {version}");
            }
        }
    }
}

#[test]
fn one_self_signed_certificate_serves_for_everything() {
    for launcher in [Server::redis(), Server::ringkeep().threads(SHARDS)] {
        let secured = Secured::launch(launcher);
        let [certificate, key] = ["ca.crt", "ca.key"].map(|file| secured.authority.path(file));
        let change = ["CONFIG", "SET", "tls-cert-file", &certificate, "tls-key-file", &key];
        secured.server.client().expect(change, "OK");
        assert!(secured.session(&secured.authority.identity("ca")).is_some());
        let stranger = Authority::new();
        assert_eq!(secured.session(&stranger.identity("ca")), None);
    }
}

#[test]
fn a_certificate_does_not_stand_in_for_the_password() {
    let secured = Secured::launch(Server::ringkeep().threads(SHARDS).set("requirepass", "secret"));
    let mut client = secured.tunnel();
    client.expect("PING", error_starting("NOAUTH"));
    client.expect("AUTH secret", "OK");
}

#[test]
fn versions_and_cipher_suites_can_be_narrowed() {
    let secured = Secured::launch(Server::ringkeep().threads(SHARDS).set("tls-auth-clients", "no"));
    let mut admin = secured.server.client();
    for (versions, admitted) in
        [("TLSv1.2", [true, false]), ("TLSv1.3", [false, true]), ("TLSv1.2 TLSv1.3", [true, true])]
    {
        admin.expect(["CONFIG", "SET", "tls-protocols", versions], "OK");
        assert_eq!(["-tls1_2", "-tls1_3"].map(|it| secured.session(it).is_some()), admitted);
    }
    admin.expect("CONFIG SET tls-protocols TLSv1.1", error_starting("ERR CONFIG SET failed"));

    let (chacha, aes) = ("TLS_CHACHA20_POLY1305_SHA256", "TLS_AES_128_GCM_SHA256");
    admin.expect(format!("CONFIG SET tls-ciphersuites {chacha}:{aes}"), "OK");
    assert_eq!(secured.session("-ciphersuites TLS_AES_256_GCM_SHA384"), None);
    for (prefers_own, chosen) in [("no", aes), ("yes", chacha)] {
        admin.expect(["CONFIG", "SET", "tls-prefer-server-ciphers", prefers_own], "OK");
        let session = secured.session(&format!("-ciphersuites {aes}:{chacha}")).unwrap();
        assert_contains(&session, &[chosen]);
    }
    admin.expect("CONFIG SET tls-ciphersuites NOSUCH", error_starting("ERR CONFIG SET failed"));
}

#[test]
fn renewed_files_serve_new_clients_and_spare_the_old() {
    let secured = Secured::start();
    let (authority, mut old) = (&secured.authority, secured.tunnel());
    old.expect("PING", "PONG");
    authority.issue("renewed", "-newkey rsa:2048");
    for kind in ["crt", "key"] {
        let [from, to] =
            ["renewed", "server"].map(|name| authority.path(&format!("{name}.{kind}")));
        fs::rename(from, to).unwrap();
    }
    let session = || secured.session(&authority.identity("client")).unwrap();
    assert!(!session().contains("renewed"));
    old.expect(["CONFIG", "SET", "tls-cert-file", &authority.path("server.crt")], "OK");
    assert_contains(&session(), &["renewed"]);
    old.expect("PING", "PONG");
}

#[test]
fn authorities_can_come_from_a_folder() {
    let (secured, other) = (Secured::start(), Authority::new());
    assert_eq!(secured.session(&other.identity("client")), None);
    secured.server.client().expect(["CONFIG", "SET", "tls-ca-cert-dir", &other.path("")], "OK");
    assert!(secured.session(&other.identity("client")).is_some());
    secured.tunnel().expect("PING", "PONG");
}

#[test]
fn a_bad_file_is_refused_by_name_and_changes_nothing() {
    let secured = Secured::start();
    let (authority, mut admin) = (&secured.authority, secured.server.client());
    fs::write(authority.path("empty"), "").unwrap();
    let before = admin.call("CONFIG GET tls-* maxclients");
    for (directive, file, reason) in [
        ("tls-cert-file", "missing", "No such file"),
        ("tls-cert-file", "server.key", "no PEM certificate"),
        ("tls-key-file", "server.crt", "no unencrypted PEM key"),
        ("tls-key-file", "client.key", "not the key of the certificate"),
        ("tls-ca-cert-file", "empty", "no PEM certificate"),
        ("tls-ca-cert-dir", "missing", "No such file"),
    ] {
        let (path, port) = (authority.path(file), ReservedPort::new());
        let refusal = admin.call(["CONFIG", "SET", "maxclients", "77", directive, &path]);
        let launcher = authority.equip(Server::ringkeep(), "server").set("tls-port", port.number);
        for report in [refusal.to_string(), launcher.set(directive, &path).expect_failure()] {
            assert_contains(&report, &[directive, &path, reason]);
        }
    }
    admin.expect("CONFIG GET tls-* maxclients", before);
    secured.tunnel().expect("PING", "PONG");

    let port = ReservedPort::new();
    let log = Server::ringkeep().set("tls-port", port.number).expect_failure();
    assert_contains(&log, &["tls-cert-file", "not set"]);
}
