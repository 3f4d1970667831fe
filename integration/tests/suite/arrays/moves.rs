//! What commands do while there is a previous ring.

use ringkeep_integration::{Command, NIL, Server, error_starting, list, unordered};

use super::{Cluster, address, array_number, node, proxy_for, scan, sorted, start_nodes};
use crate::support::{fill, numbered};

#[test]
fn every_read_falls_back_and_moves_only_under_autorehash() {
    let cluster = Cluster::start();
    let (tags, mut client) = (cluster.moving_tags(1, 2), cluster.client());
    let (key, list) = (&tags[0], &tags[1]);
    client.pipeline([format!("SET {key} v PXAT 8000000000123"), format!("RPUSH {list} a b")]);
    cluster.add(3);
    assert_eq!(
        [array_number(&mut client, "nodes"), array_number(&mut client, "previous_nodes")],
        [4, 3]
    );
    for (autorehash, holder) in [("no", 1), ("yes", 3)] {
        client.expect(["CONFIG", "SET", "array-autorehash", autorehash], "OK");
        client.expect(["MGET", "nope", key], list![NIL, "v"]);
        client.expect(["EXISTS", key, list, "nope"], 2);
        client.expect(["PEXPIRETIME", key], 8_000_000_000_123_i64);
        client.expect(["LLEN", list], 2);
        assert_eq!([cluster.holders(key), cluster.holders(list)], [[holder]; 2]);
    }
}

#[test]
fn a_write_moves_its_key_first_and_a_deleted_key_stays_deleted() {
    let cluster = Cluster::start();
    let (tags, mut client) = (cluster.moving_tags(0, 6), cluster.client());
    client.pipeline(tags.iter().map(|tag| ["SET", tag, "41", "EX", "9000"]));
    client.pipeline(["SELECT 1", &format!("SET {} there", tags[3]), "SELECT 0"]);
    cluster.add(3);
    let script =
        [format!("GET {}", tags[0]), format!("INCR {}", tags[0]), format!("GET {}", tags[0])];
    assert_eq!(format!("{:?}", client.pipeline(script)), r#"["41", :42, "42"]"#);
    assert!(client.call(["TTL", &tags[0]]).integer() > 8000);
    client.expect(["DEL", &tags[1]], 1);
    client.expect(["SETNX", &tags[2], "x"], 0);
    client.expect(["MOVE", &tags[3], "1"], 0);
    client.expect(["RENAME", &tags[4], &tags[5]], "OK");
    let holders: Vec<_> = tags.iter().map(|tag| cluster.holders(tag)).collect();
    assert_eq!(holders, [vec![3], vec![], vec![3], vec![3], vec![], vec![3]]);
    cluster.rehash();
    client.expect(["EXISTS", &tags[1], &tags[4]], 0);
}

#[test]
fn a_copy_that_redisarray_wrote_on_the_new_node_wins() {
    let plain = Cluster::start();
    let (tags, Cluster { nodes, .. }) = (plain.moving_tags(1, 3), plain);
    fill(&mut nodes[1].client(), &tags);
    nodes[3].client().pipeline(tags.iter().map(|tag| ["SET", tag, "new"]));
    let previous = |proxy: ringkeep_integration::Launcher, index| {
        proxy.set("array-previous-node", format!("{} n{index}", address(&nodes[index])))
    };
    let cluster = Cluster { proxy: (0..3).fold(proxy_for(&nodes), previous).start(), nodes };
    let mut client = cluster.client();
    client.expect(["GET", &tags[0]], "new");
    client.expect("KEYS *", unordered(&tags));
    client.expect(["DEL", &tags[1]], 1);
    client.expect(["GET", &tags[1]], NIL);
    cluster.rehash();
    client.expect(Command::from("MGET").args(&tags), list!["new", NIL, "new"]);
    cluster.expect_every_key_in_its_place();
}

#[test]
fn a_script_finds_every_key_of_its_tag() {
    const COUNT: &str = "local found = redis.call('exists', ARGV[1]) \
        for number = 0, 299 do found = found + redis.call('exists', KEYS[1] .. number) end \
        redis.call('select', 5) return found + redis.call('exists', KEYS[1], ARGV[1])";
    for census_memory in ["1mb", "0"] {
        let cluster = Cluster::with(&[("array-rehash-max-memory", census_memory)]);
        let (tags, mut client) =
            ([0, 1].map(|node| cluster.moving_tags(node, 2)).concat(), cluster.client());
        let bare = |tag: &str| tag.trim_matches(['{', '}']).to_owned();
        for tag in &tags {
            fill(&mut client, &[numbered(tag, 300), vec![bare(tag)]].concat());
            client.pipeline(["SELECT 5", &format!("MSET {tag} v {} v", bare(tag)), "SELECT 0"]);
        }
        cluster.add(3);
        client.expect(["GETDEL", &format!("{}7", tags[0])], format!("{}7", tags[0]));
        for (index, tag) in tags.iter().enumerate() {
            assert_ne!(cluster.holders(&format!("{tag}0")), [3]);
            let script = Command::from(["EVAL", COUNT, "1", tag, &bare(tag)]);
            if index % 2 == 0 {
                client.expect(script, 302 + usize::from(index > 0));
            } else {
                client.pipeline([Command::from("MULTI"), script]);
                client.expect("EXEC", [303]);
            }
        }
        cluster.expect_every_key_in_its_place();
    }
}

#[test]
fn a_transaction_and_a_sort_find_their_keys() {
    let cluster = Cluster::start();
    let (tag, mut client) = (cluster.moving_tags(1, 1).remove(0), cluster.client());
    client.pipeline([format!("MSET {tag}a 1 {tag}b 2 {tag}:x found"), format!("RPUSH {tag}l x")]);
    cluster.add(3);
    client.pipeline([
        format!("WATCH {tag}a"),
        "MULTI".into(),
        format!("GET {tag}a"),
        format!("GET {tag}b"),
    ]);
    client.expect("EXEC", ["1", "2"]);
    client.expect(format!("SORT_RO {tag}l BY nosort GET {tag}:*"), ["found"]);
}

#[test]
fn listings_miss_no_key_while_keys_move() {
    let (cluster, keys) =
        (Cluster::with(&[("array-placement", "range")]), sorted(numbered("key:", 600)));
    let (mut client, mut writer) = (cluster.client(), cluster.client());
    fill(&mut client, &keys);
    cluster.add(3);
    assert_eq!(scan(&mut client, || ()), keys);

    let (mut steps, mut chunks) = (0, keys.chunks(20));
    let mut found = scan(&mut client, || {
        chunks.next().into_iter().for_each(|chunk| fill(&mut writer, chunk));
        writer.expect("DBSIZE", 600);
        steps += 1;
        match steps {
            10 => writer.expect("ARRAY REMOVE n0", "OK"),
            30 => cluster.rehash(),
            _ => {}
        }
    });
    found.dedup();
    assert!(steps > 30);
    assert_eq!(found, keys);
}

#[test]
fn a_flush_covers_a_node_that_is_leaving_and_a_swap_waits() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    fill(&mut client, &numbered("key:", 100));
    client.expect("ARRAY REMOVE n1", "OK");
    client.expect("SWAPDB 0 1", error_starting("ERR SWAPDB is not possible until"));
    client.expect("FLUSHALL", "OK");
    cluster.nodes[1].client().expect("DBSIZE", 0);
}

#[test]
fn a_key_that_cannot_be_moved_is_not_written_and_not_lost() {
    let mut cluster = Cluster::start();
    let (key, mut client) = (cluster.moving_tags(0, 1).remove(0), cluster.client());
    let other = cluster.moving_tags(1, 1).remove(0);
    client.expect(["MSET", &key, "1", &other, "1"], "OK");
    cluster.add(3);
    cluster.nodes[3].client().expect("CONFIG SET maxmemory 1", "OK");
    client.expect(["INCR", &key], error_starting("ERR node 'n3' answered: OOM"));
    client.expect(["GET", &key], "1");
    cluster.nodes[3].client().expect("CONFIG SET maxmemory 0", "OK");

    cluster.nodes[1].kill();
    cluster.wait_for(1, "down");
    client.send_all([["INCR", &other], ["INCR", &key]]);
    client.expect_reply(error_starting("NODEDOWN node 'n1'"));
    client.expect_reply(2);
}

#[test]
fn keys_can_leave_a_node_that_is_full() {
    let (cluster, keys) = (Cluster::start(), numbered("key:", 200));
    fill(&mut cluster.client(), &keys);
    cluster.nodes[..3].iter().for_each(|node| node.client().expect("CONFIG SET maxmemory 1", "OK"));
    cluster.add(3);
    cluster.client().expect(Command::from("DEL").args(&keys[..50]), 50);
    cluster.rehash();
    cluster.client().expect("KEYS *", unordered(&keys[50..]));
    cluster.expect_every_key_in_its_place();
}

#[test]
fn each_node_keeps_its_own_expiry_stream() {
    let nodes: Vec<Server> =
        (0..2).map(|_| node(0).set("expiry-stream", "expired").start()).collect();
    nodes.iter().for_each(|node| _ = node.client().call("XADD expired 1 f v"));
    let cluster = Cluster::over(nodes, 2, &[]);
    let owner = super::target(&mut cluster.client(), "expired");
    cluster.client().expect(format!("ARRAY REMOVE n{owner}"), "OK");
    cluster.rehash();
    assert_eq!(cluster.holders("expired"), [0, 1]);
}

#[test]
fn two_addresses_of_one_server_lose_nothing() {
    let (nodes, keys) = (start_nodes(1), numbered("key:", 50));
    let alias = format!("[::ffff:127.0.0.1]:{} old", nodes[0].port());
    let cluster = Cluster::over(nodes, 1, &[("array-previous-node", &alias)]);
    fill(&mut cluster.nodes[0].client(), &keys);
    cluster.rehash();
    cluster.client().expect("KEYS *", unordered(&keys));
    cluster.client().expect(
        format!("ARRAY ADD {alias}"),
        error_starting("ERR 'old' is the same server as 'n0'"),
    );
}
