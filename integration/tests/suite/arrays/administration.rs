//! Settings, scripts and libraries, and what a proxy tells of itself and of its nodes.

use ringkeep_integration::{Client, NIL, Server, Value, error, error_starting, list, wait_until};

use super::{Cluster, address, array_field};
use crate::support::{assert_contains, fill, numbered};

const LIBRARY: &str = "#!lua name=NAME\nredis.register_function('NAME', function() return 1 end)";

fn libraries(client: &mut Client) -> Vec<String> {
    let name = |library: &Value| library.field("library_name").unwrap().text();
    super::sorted(client.call("FUNCTION LIST").items().iter().map(name).collect())
}

#[test]
fn settings_scripts_and_libraries_reach_new_restarted_and_absent_nodes() {
    let mut cluster = Cluster::start();
    let mut client = cluster.client();
    let load = |client: &mut Client, name| {
        client.expect(["FUNCTION", "LOAD", &LIBRARY.replace("NAME", name)], name)
    };
    ["kept", "gone"].into_iter().for_each(|name| load(&mut client, name));
    client.expect("CONFIG SET maxmemory 900mb", "OK");
    cluster.nodes[0].kill();
    cluster.wait_for(0, "down");
    client.expect("CONFIG SET maxmemory-policy allkeys-lru maxmemory 800mb", "OK");
    client.expect("FUNCTION DELETE gone", "OK");
    load(&mut client, "later");
    let sha = client.call(["SCRIPT", "LOAD", "return 7"]).text();

    cluster.nodes[1].kill();
    cluster.wait_for(1, "down");
    for node in 0..2 {
        cluster.nodes[node].restart();
        cluster.wait_for(node, "up");
    }
    cluster.add(3);
    let expect_all = |node: &Server| {
        let mut direct = node.client();
        direct.expect("CONFIG GET maxmemory", ["maxmemory", "838860800"]);
        direct.expect("CONFIG GET maxmemory-policy", ["maxmemory-policy", "allkeys-lru"]);
        assert_eq!(libraries(&mut direct), ["kept", "later"]);
    };
    for node in &cluster.nodes {
        expect_all(node);
        node.client().expect(["EVALSHA", &sha, "0"], 7);
    }
    client.expect("FCALL later 1 k", 1);

    // The proxy remembers all but the scripts across its own restart.
    cluster.proxy.kill();
    cluster.nodes[2].kill();
    cluster.nodes[2].restart();
    cluster.proxy.restart();
    cluster.wait_for(2, "up");
    expect_all(&cluster.nodes[2]);
    cluster.client().expect("FUNCTION FLUSH", "OK");
    assert!(cluster.nodes.iter().all(|node| libraries(&mut node.client()).is_empty()));
}

#[test]
fn a_setting_that_one_node_refuses_is_made_on_none() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect(
        "CONFIG SET maxmemory 1gb timeout 500 script-keys declared",
        error_starting("ERR node 'n1' answered: ERR Unknown option"),
    );
    client
        .expect("CONFIG SET maxmemory 1gb timeout never", error_starting("ERR CONFIG SET failed"));
    client.expect("CONFIG SET maxmemory lots", error_starting("ERR CONFIG SET failed"));
    for mut server in cluster.nodes.iter().map(Server::client) {
        server.expect("CONFIG GET maxmemory", ["maxmemory", "0"]);
    }
    client.expect("CONFIG GET timeout", ["timeout", "0"]);
}

#[test]
fn directives_about_clients_are_the_proxys_own() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect("CONFIG SET requirepass secret maxmemory 1gb array-autorehash yes", "OK");
    cluster.nodes[1].client().expect("CONFIG GET requirepass", ["requirepass", ""]);
    cluster.client().expect("PING", error_starting("NOAUTH"));
    let found = client.call("CONFIG GET port maxmemor? array-autorehash");
    let expected =
        ["port", &cluster.port().to_string(), "array-autorehash", "yes", "maxmemory", "1073741824"];
    assert_eq!(found.texts(), expected);
    client.expect("CONFIG SET array-placement range", error_starting("ERR CONFIG SET failed"));
    client.expect("REPLICAOF 127.0.0.1 1", error_starting("ERR This command is about one node"));
    client.expect("CLIENT TRACKING ON", error_starting("ERR A proxy does not support"));
}

#[test]
fn info_adds_up_the_nodes() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    fill(&mut client, &numbered("key:", 100));
    client.pipeline(numbered("key:", 120).iter().map(|key| ["GET", key]));
    client.call("LPOP key:1");
    cluster.nodes[2].client().expect("CONFIG SET maxmemory-policy allkeys-lfu", "OK");
    let own = [
        "keyspace_misses:20",
        "maxmemory_policy:allkeys-lfu",
        "db0:keys=100,",
        "cmdstat_get:calls=120,",
    ];
    let info = client.call("INFO everything").text();
    assert_contains(&info, &own);
    assert_contains(
        &info,
        &["errorstat_WRONGTYPE:count=1", "array_nodes:3", "array_previous_nodes:0", "loading:0"],
    );
    assert_contains(
        &array_field(&mut client, "node1"),
        &[&format!("name=n1,address={},weight=1,state=up", address(&cluster.nodes[1]))],
    );
    assert!(
        client.info_number("used_memory")
            > cluster.nodes[1].client().info_number("used_memory") / 2
    );
}

#[test]
fn instance_runs_a_command_on_one_node_for_administrators() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect("ARRAY HOSTS", ["n0", "n1", "n2"]);
    client.expect("SELECT 2", "OK");
    client.expect("ARRAY INSTANCE n1 SET k v", "OK");
    client.expect(format!("ARRAY INSTANCE {} GET k", address(&cluster.nodes[1])), "v");
    client.expect("ARRAY INSTANCE n0 GET k", NIL);
    client.expect("ARRAY INSTANCE n1 SUBSCRIBE c", list!["subscribe", "c", 1]);
    client.expect("ARRAY INSTANCE n1 GET k", "v");
    client.expect("ARRAY INSTANCE n9 PING", error("ERR No such node 'n9'"));

    client.expect("ACL SETUSER app on nopass ~app:* +@all -@admin", "OK");
    client.expect("AUTH app x", "OK");
    for line in [
        "ARRAY INSTANCE n1 PING",
        "ARRAY ADD a:1",
        "ARRAY REMOVE n1",
        "ARRAY REHASH",
        "GET k",
        "MGET app:1 k",
    ] {
        client.expect(line, error_starting("NOPERM"));
    }
    client.expect("SET app:1 v", "OK");
    cluster.nodes[0]
        .client()
        .expect("ARRAY REHASH", error_starting("ERR This server is not a proxy"));
}

#[test]
fn a_script_gives_a_user_no_more_than_the_rules_do() {
    let cluster = Cluster::start();
    let mut admin = cluster.client();
    let try_script = |rules: &str| {
        let mut client = cluster.client();
        client.expect(format!("ACL SETUSER app reset on nopass {rules}"), "OK");
        client.expect("AUTH app x", "OK");
        let script = "EVAL \"return redis.call('exists', 'secret')\" 1 app:1";
        let replies = client.pipeline([script, "MULTI", script, "EXEC"]);
        assert_eq!(replies[0].is_error(), replies[3].is_error());
        !error_starting("NOPERM a proxy cannot apply").matches(&replies[0])
    };
    for rules in
        ["~app:* &* +@all", "~* +@all", "~* &* +@all -flushall", "~* &* +@scripting +@transaction"]
    {
        assert!(!try_script(rules), "{rules}");
    }
    assert!(try_script("~* &* +@all -config|set -shutdown"));
    admin.expect("CONFIG SET array-trust-scripts yes", "OK");
    assert!(try_script("~app:* +@all"));
}

#[test]
fn saving_covers_every_node_and_monitor_shows_what_passes() {
    let cluster = Cluster::start();
    let (mut client, mut monitor) = (cluster.client(), cluster.client());
    monitor.expect("MONITOR", "OK");
    client.pipeline(["SET k v", "MGET k j"]);
    assert!(monitor.read().text().ends_with(r#""SET" "k" "v""#));
    assert!(monitor.read().text().ends_with(r#""MGET" "k" "j""#));
    client.expect("SAVE", "OK");
    wait_until("every node has saved", || {
        cluster.nodes[..3].iter().all(|it| it.dir().join("dump.rdb").exists())
    });
    assert!(client.call("LASTSAVE").integer() > 0);
    client.expect("NDS FLUSH", error_starting("ERR node 'n0' answered: ERR NDS is not enabled"));
}
