//! Scripts on a server that follows a Redis.

use ringkeep_integration::{Client, Command, Server, error_starting, wait_until};

use super::libraries::{EDITED, edit, expect_libraries};
use super::{eval, load};
use crate::nds::rig::Tiered;

fn primary() -> Server {
    Server::redis().set("repl-diskless-sync-delay", 0).set("hz", 100).start()
}

fn follow(replica: &mut Client, primary: &Server) {
    replica.expect(format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK");
    wait_until("the link is up", || replica.info_field("master_link_status") == "up");
}

fn catch_up(replica: &mut Client, primary: &mut Client) {
    let mark = primary.call("INCR mark").integer().to_string();
    wait_until("it has caught up", || replica.call("GET mark").as_bytes() == Some(mark.as_bytes()));
}

#[test]
fn a_replica_runs_the_scripts_that_a_redis_replica_runs() {
    let (primary, ours, redis) = (primary(), Server::start(), Server::redis().start());
    let (mut client, mut model, mut writer) = (ours.client(), redis.client(), primary.client());
    for replica in [&mut client, &mut model] {
        follow(replica, &primary);
    }
    writer.expect(eval("return redis.call('MSET', 'a', 1, 'b', 2)", &[]), "OK");
    [&mut client, &mut model].into_iter().for_each(|replica| catch_up(replica, &mut writer));
    for body in [
        "return redis.call('MGET', 'a', 'b')",
        "return redis.call('DEL', 'a')",
        "return redis.pcall('SET', 'a', 2)",
        "#!lua flags=no-writes\nreturn redis.call('GET', 'a')",
        "#!lua\nreturn 1",
    ] {
        client.expect(eval(body, &[]), model.call(eval(body, &[])));
    }
    client.expect(load("own", "1"), error_starting("READONLY"));
    client.expect("FUNCTION FLUSH", error_starting("READONLY"));
}

fn expect_libraries_to_follow(replica: &Server) {
    let primary = primary();
    let (mut client, mut writer) = (replica.client(), primary.client());
    client.expect(load("own", "1"), "own");
    edit(&mut writer);
    follow(&mut client, &primary);
    expect_libraries(&mut client, EDITED);

    let restore = Command::from("FUNCTION RESTORE").arg(writer.call("FUNCTION DUMP").bytes());
    let mut expect_after = |commands: &[Command], libraries: &[(&str, i64)]| {
        writer.pipeline(commands);
        catch_up(&mut client, &mut writer);
        expect_libraries(&mut client, libraries);
    };
    expect_after(&[load("a", "5"), "FUNCTION DELETE b".into()], &[("a", 5)]);
    expect_after(&["MULTI".into(), "SET k v".into(), load("a", "6"), "EXEC".into()], &[("a", 6)]);
    expect_after(&["FUNCTION FLUSH".into()], &[]);
    expect_after(&[restore], EDITED);
    client.expect("REPLICAOF NO ONE", "OK");
}

#[test]
fn libraries_arrive_by_full_sync_and_by_the_stream() {
    expect_libraries_to_follow(&Server::start());
}

#[test]
fn with_nds_the_libraries_of_a_primary_are_kept() {
    let mut server = Tiered::start();
    expect_libraries_to_follow(&server);
    expect_libraries(&mut server.reopen(), EDITED);
}

#[test]
fn with_nds_a_full_sync_replaces_the_stored_libraries() {
    let (primary, mut server) = (primary(), Tiered::start());
    let mut client = server.client();
    client.pipeline([load("own", "1"), load("b", "2"), "NDS FLUSH".into()]);
    edit(&mut primary.client());
    follow(&mut client, &primary);
    expect_libraries(&mut server.reopen(), EDITED);
}
