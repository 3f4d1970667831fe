//! `COMMAND`, against Redis's own table.

use std::collections::BTreeSet;

use ringkeep_integration::{Client, NIL, Server, Value, list};

use crate::support::expect_alike;

fn names(client: &mut Client, filter: &str) -> BTreeSet<String> {
    client.call(format!("COMMAND LIST {filter}")).texts().into_iter().collect()
}

/// The parts of `COMMAND INFO` that a client acts on: all but tips, notes and subcommands.
fn facts(client: &mut Client, name: &str) -> Vec<Value> {
    let reply = client.call(["COMMAND", "INFO", name]);
    let [facts @ .., _tips, key_specs, _subcommands] = reply.items()[0].items() else {
        panic!("{reply}")
    };
    let parts = key_specs.items().iter().flat_map(|spec| {
        ["flags", "begin_search", "find_keys"].map(|part| spec.field(part).unwrap().clone())
    });
    facts.iter().cloned().chain(parts).collect()
}

#[test]
fn every_command_has_the_arity_flags_and_keys_that_redis_gives_it() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let (mut ours, mut theirs) = (server.client().resp3(), redis.client().resp3());
    let (own, known) = (names(&mut ours, ""), names(&mut theirs, ""));
    let is_ours = |name: &String| name.starts_with("array") || name.starts_with("nds");
    let extra: Vec<_> = own.difference(&known).filter(|name| !is_ours(name)).collect();
    assert_eq!(extra, ["client|setinfo"]);

    let differences = own.intersection(&known).filter_map(|name| {
        let (ours, theirs) = (facts(&mut ours, name), facts(&mut theirs, name));
        (ours != theirs).then(|| format!("\n ours: {ours:?}\nRedis: {theirs:?}\n"))
    });
    let differences: String = differences.collect();
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn getkeys_finds_the_keys_that_redis_finds() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let (mut ours, mut theirs) = (server.client().resp3(), redis.client().resp3());
    let requests = "GET k|GET k extra|NOPE k|PING x|MSET a 1 b 2|DEL a b c|RENAME a b|COPY a b DB 1\
        |SMOVE a b m|SINTERCARD 2 a b LIMIT 1|SINTERCARD 5 a b|ZUNIONSTORE d 2 a b WEIGHTS 1 2\
        |ZUNIONSTORE d x a|LMPOP 2 a b LEFT|OBJECT ENCODING k|OBJECT NOPE k|CONFIG GET x|WATCH a b\
        |SORT a BY p STORE d|SORT a LIMIT 0 1|SORT_RO a|SET k v|SET k v GET\
        |XREAD COUNT 1 STREAMS a b 0 0|XREAD STREAMS a b 0|XREADGROUP GROUP streams c STREAMS a >\
        |MIGRATE h 1 k 0 5|MIGRATE h 1 '' 0 5 COPY AUTH keys KEYS a b";
    for request in requests.split('|') {
        let lines = ["GETKEYS", "GETKEYSANDFLAGS"].map(|it| format!("COMMAND {it} {request}"));
        expect_alike(&mut ours, &mut theirs, &lines.each_ref().map(String::as_str));
    }
}

#[test]
fn list_filters_as_redis_does() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    let shared = &names(&mut ours, "") & &names(&mut theirs, "");
    for filter in
        ["ACLCAT hash", "ACLCAT Dangerous", "ACLCAT x", "PATTERN S*", "PATTERN *|get", "MODULE x"]
    {
        let filter = format!("FILTERBY {filter}");
        assert_eq!(&names(&mut ours, &filter) & &shared, &names(&mut theirs, &filter) & &shared);
    }
    let mistakes =
        ["COMMAND LIST x", "COMMAND LIST FILTERBY x y", "COMMAND NOPE", "COMMAND COUNT 1"];
    expect_alike(&mut ours, &mut theirs, &mistakes);
}

#[test]
fn count_info_docs_and_help_cover_the_same_commands() {
    let server = Server::start();
    let mut client = server.client();
    let (subcommands, top): (Vec<_>, Vec<_>) =
        names(&mut client, "").into_iter().partition(|name| name.contains('|'));
    client.expect("COMMAND COUNT", top.len());
    assert_eq!(client.call("COMMAND").items().len(), top.len());
    client.expect("COMMAND INFO nope", list![NIL]);
    client.expect("COMMAND DOCS nope", list![]);

    let docs = client.call("COMMAND DOCS");
    assert_eq!(docs.items().len(), 2 * top.len());
    for name in &top {
        assert!(!docs.field(name).unwrap().field("summary").unwrap().text().is_empty(), "{name}");
    }
    for name in &subcommands {
        let (container, word) = name.split_once('|').unwrap();
        assert!(docs.field(container).unwrap().field("subcommands").unwrap().field(name).is_some());
        let help = client.call([container, "HELP"]).texts();
        assert!(
            help.iter().any(|line| line.split(' ').next() == Some(&word.to_uppercase())),
            "{name}"
        );
    }
}

#[test]
fn every_command_answers_nonsense_alone_and_in_a_transaction() {
    let server = Server::start();
    let mut client = server.client();
    let mut names = names(&mut client, "");
    names.retain(|name| !["quit", "shutdown"].contains(&name.as_str()));
    // These have a reply for each argument; the subscriber sessions of the differential cover them.
    names.retain(|name| !name.ends_with("subscribe"));
    // Their arguments are an address to connect to.
    names.retain(|name| !["migrate", "replicaof", "slaveof"].contains(&name.as_str()));
    // After these the connection is not answered in turn.
    names.retain(|name| {
        !["client|pause", "monitor", "psync", "sync", "wait"].contains(&name.as_str())
    });
    let blocking = self::names(&mut client, "FILTERBY ACLCAT blocking");
    for name in names {
        for word in [" 1", " -1", " ''", " 9223372036854775807"] {
            for count in 0..6 {
                // That would be a timeout of a second.
                let word = if word == " 1" && blocking.contains(&name) { " 0.002" } else { word };
                let line = name.replace('|', " ") + &word.repeat(count);
                let script = format!(
                    "{line}|RESET|MULTI|{line}|EXEC|WATCH w|MULTI|{line}|EXEC|RESET|FLUSHALL|ECHO end"
                );
                assert_eq!(
                    client.pipeline(script.split('|')).pop().unwrap().text(),
                    "end",
                    "{line}"
                );
            }
        }
    }
}
