//! `CONFIG` on a running server.

use std::fs;

use ringkeep_integration::{Server, error_starting, unordered};
use tempfile::TempDir;

use crate::support::{assert_contains, client_on_each_worker, expect_alike, key_on_each_shard};

#[test]
fn get_and_set_answer_as_in_redis() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let transcript = "GET|GET nope|GET TIMEOUT|GET timeout timeou?|SET timeout|SET timeout 1 x\
        |SET nope 1|SET timeout x|SET timeout -1|SET timeout 500 timeout 600|SET databases 4\
        |SET timeout 500 maxclients x|GET timeout|SET TIMEOUT 500 proto-max-bulk-len 2MB|GET timeout\
        |GET proto-max-bulk-len|SET hash-max-ziplist-entries 9|GET hash-max-listpack-entries\
        |SET loglevel loud|SET protected-mode 1|SET dir .|SET dbfilename x|GET dbfilename\
        |SET enable-protected-configs yes|REWRITE|RESETSTAT|NOPE";
    let lines: Vec<_> = transcript.split('|').map(|rest| format!("CONFIG {rest}")).collect();
    let lines: Vec<_> = lines.iter().map(String::as_str).collect();
    expect_alike(&mut server.client(), &mut redis.client(), &lines);
}

#[test]
fn a_setting_reaches_every_shard_and_worker_at_once() {
    let server = Server::start();
    for (limit, mut client) in (1..).zip(client_on_each_worker(&server)) {
        server.client().expect(format!("CONFIG SET set-max-intset-entries {limit}"), "OK");
        client.expect("FLUSHALL", "OK");
        for key in key_on_each_shard(&mut client) {
            for member in 1..=limit + 1 {
                client.expect(format!("SADD {key} {member}"), 1);
                let encoding = if member > limit { "hashtable" } else { "intset" };
                client.expect(["OBJECT", "ENCODING", &key], encoding);
            }
        }
    }
}

#[test]
fn dir_and_dbfilename_can_be_set_once_enabled() {
    let server = Server::ringkeep().set("enable-protected-configs", "yes").start();
    let (mut client, elsewhere) = (server.client(), TempDir::new().unwrap());
    let path = elsewhere.path().canonicalize().unwrap();
    let working_dir = || fs::read_link(format!("/proc/{}/cwd", server.pid())).unwrap();
    client.expect("CONFIG SET dbfilename ../dump.rdb", error_starting("ERR CONFIG SET failed"));
    client.expect("CONFIG SET dir missing", error_starting("ERR CONFIG SET failed"));
    assert_eq!(working_dir(), server.dir().canonicalize().unwrap());

    let name = path.to_str().unwrap();
    client.expect(["CONFIG", "SET", "dir", name, "dbfilename", "other.rdb"], "OK");
    client.expect("CONFIG GET dir dbfilename", unordered(["dir", name, "dbfilename", "other.rdb"]));
    assert_eq!(working_dir(), path);
}

#[test]
fn rewrite_keeps_comments_and_survives_a_restart() {
    let mut server = Server::ringkeep().config("# Ours.\ntimeout 700\nmaxclients 50\n").start();
    let mut client = server.client();
    client.expect("CONFIG SET timeout 900 requirepass 'two \"words\"'", "OK");
    client.expect("CONFIG REWRITE", "OK");
    client.expect("CONFIG SET maxclients 60", "OK");
    let text = fs::read_to_string(server.config_path()).unwrap();
    assert_contains(&text, &["# Ours.\ntimeout 900\nmaxclients 50\n"]);

    client.send("SHUTDOWN");
    server.restart();
    let mut client = server.client();
    client.expect("PING", error_starting("NOAUTH"));
    client.expect(["AUTH", "two \"words\""], "OK");
    client
        .expect("CONFIG GET timeout maxclients", unordered(["timeout", "900", "maxclients", "50"]));
}
