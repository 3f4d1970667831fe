//! Following a Redis over TLS.

use ringkeep_integration::{Command, Launcher, Server, wait_until};

use super::rig::{Authority, Secured};
use crate::nds::rig::value_of;
use crate::support::{MB, SHARDS};

fn primary() -> Secured {
    Secured::launch(Server::redis().set("repl-diskless-sync-delay", 0))
}

fn following(primary: &Secured) -> Launcher {
    let address = format!("127.0.0.1 {}", primary.tls_port.number);
    Server::ringkeep().threads(SHARDS).set("tls-replication", "yes").set("replicaof", address)
}

#[test]
fn the_copy_and_the_stream_arrive_and_a_broken_link_is_mended() {
    let primary = primary();
    let (mut writer, large) = (primary.server.client(), value_of("k", MB));
    writer.expect(Command::from("SET copied").arg(&large), "OK");
    let replica = primary.authority.equip(following(&primary), "client").start();
    let mut reader = replica.client();
    wait_until("the link is up", || reader.info_field("master_link_status") == "up");
    writer.expect(Command::from("SET streamed").arg(&large), "OK");
    writer.expect("WAIT 1 0", 1);
    reader.expect("MGET copied streamed", [&large[..], &large[..]]);

    writer.expect("CLIENT KILL TYPE replica", 1);
    writer.expect("SET later v", "OK");
    wait_until("the write arrives", || reader.call("GET later").as_bytes() == Some(b"v"));
}

#[test]
fn both_sides_must_trust_each_other() {
    let (primary, other) = (primary(), Authority::new());
    primary.server.client().expect("SET k v", "OK");
    let replica = other.equip(following(&primary), "client").start();
    let mut admin = replica.client();
    wait_until("we refuse the primary", || replica.log().contains("invalid peer certificate"));

    let path = |file| primary.authority.path(file);
    admin.expect(["CONFIG", "SET", "tls-ca-cert-file", &path("ca.crt")], "OK");
    wait_until("it refuses us", || primary.server.log().contains("certificate verify failed"));
    admin.expect("DBSIZE", 0);

    let (certificate, key) = (path("client.crt"), path("client.key"));
    let identity = ["tls-client-cert-file", &certificate, "tls-client-key-file", &key];
    admin.expect(Command::from("CONFIG SET").args(identity), "OK");
    wait_until("the copy arrives", || admin.call("GET k").as_bytes() == Some(b"v"));
}

/// In Redis it makes `MIGRATE` use TLS, so ignoring it would send passwords in plain text.
#[test]
fn tls_cluster_is_refused() {
    assert!(Server::ringkeep().set("tls-cluster", "yes").expect_failure().contains("tls-cluster"));
}
