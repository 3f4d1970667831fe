//! Making users, logging in as them, and what becomes of their connections.

use ringkeep_integration::{Server, error_starting, list, wait_until};

use super::{log_in_new, on_both, play_alike};
use crate::support::client_on_each_worker;

#[test]
fn setuser_takes_all_of_its_rules_or_none() {
    let bad = [
        "nonsense",
        "+nosuch",
        "+@nosuch",
        "-get|a",
        "+config|nosuch",
        "+config|get|a",
        "%X~a",
        "'~a b'",
        "allkeys ~a",
        "allchannels &a",
        "#abc",
        "<unknown",
        "(+get",
        "(>password)",
    ];
    let bad = bad.map(|rule| format!("ACL SETUSER u off +set {rule}"));
    let mut transcript = vec!["ACL SETUSER u on >a >b +get ~k %R~r %W~w &c (+set %W~s &d)"];
    transcript.extend(bad.iter().flat_map(|line| [line, "ACL GETUSER u"]));
    transcript.extend([
        "ACL SETUSER new on nonsense",
        "ACL SETUSER 'two words'",
        "ACL USERS",
        "ACL LIST",
        "ACL SETUSER u <a %W~r clearselectors",
        "ACL GETUSER u",
        "ACL SETUSER u reset",
        "ACL LIST",
        "ACL DELUSER default",
        "ACL DELUSER u u nobody",
        "ACL GETUSER u",
        "ACL LOAD",
        "ACL SAVE",
    ]);
    play_alike(&transcript);
}

#[test]
fn command_rules_are_listed_as_they_were_given() {
    let server = Server::start();
    let mut admin = server.client();
    admin.expect("ACL SETUSER u +set +@all -get -@hash +HGET +get", "OK");
    let listed = admin.call("ACL LIST").texts();
    assert_eq!(listed[1], "user u off resetchannels +@all -@hash +hget +get");
}

#[test]
fn a_failed_login_leaves_the_connection_as_it_was() {
    play_alike(&[
        "ACL SETUSER alice on >one >two +acl +get",
        "ACL SETUSER bob off >one +@all",
        "ACL SETUSER carol on +@all",
        "AUTH alice one",
        "AUTH alice two",
        "AUTH alice three",
        "AUTH bob one",
        "AUTH carol ''",
        "AUTH nobody one",
        "HELLO 3 AUTH bob one",
        "ACL WHOAMI",
        "ACL GETUSER nobody",
        "ACL SETUSER alice off",
        "ACL WHOAMI",
        "AUTH alice one",
        "RESET",
        "ACL WHOAMI",
    ]);
}

#[test]
fn hello_logs_in_when_the_default_user_is_off() {
    on_both(|server| {
        let _alice = log_in_new(server, "alice", "+@all");
        server.client().expect("ACL SETUSER default off", "OK");
        let mut client = server.client();
        client.expect("PING", error_starting("NOAUTH"));
        client.expect("AUTH default anything", error_starting("WRONGPASS"));
        assert!(!client.call("HELLO 3 AUTH alice secret SETNAME me").is_error());
        client.expect("ACL WHOAMI", "alice");
        client.expect("RESET", "RESET");
        client.expect("ACL WHOAMI", error_starting("NOAUTH"));
    });
}

#[test]
fn requirepass_sets_the_password_of_the_default_user_when_it_changes() {
    play_alike(&[
        "CONFIG SET requirepass one",
        "ACL SETUSER default >two",
        "AUTH one",
        "AUTH two",
        "CONFIG SET requirepass three",
        "AUTH two",
        "AUTH default three",
        "CONFIG SET requirepass ''",
        "ACL GETUSER default",
        // A tool that writes back the settings that it has read must not open the server.
        "ACL SETUSER default >four",
        "CONFIG SET requirepass ''",
        "ACL GETUSER default",
    ]);
}

#[test]
fn deleting_a_user_closes_its_clients_whatever_they_are_doing() {
    let server = Server::start();
    let (mut admin, mut bob) = (server.client(), log_in_new(&server, "bob", "+@all"));
    admin.expect("ACL SETUSER alice on nopass +@all ~* &*", "OK");
    let mut clients = client_on_each_worker(&server);
    clients.iter_mut().for_each(|client| client.expect("AUTH alice x", "OK"));
    let [blocked, subscriber, queueing, deleter] = &mut clients;
    blocked.send("BLPOP jobs 0");
    subscriber.call("SUBSCRIBE news");
    queueing.pipeline(["MULTI", "SET k v"]);
    wait_until("the pop blocks", || admin.info_number("blocked_clients") == 1);

    deleter.send_all(["ACL DELUSER alice", "SET k v"]);
    deleter.expect_reply(1);
    admin.expect("RPUSH jobs one", 1);
    clients.iter_mut().for_each(|client| client.expect_closed());
    admin.expect("LRANGE jobs 0 -1", ["one"]);
    admin.expect("EXISTS k", 0);
    bob.expect("PING", "PONG");
}

#[test]
fn client_kill_finds_clients_by_user() {
    on_both(|server| {
        let (mut alice, mut admin) = (log_in_new(server, "alice", "+@all"), server.client());
        admin.expect("CLIENT KILL USER nobody", error_starting("ERR No such user"));
        admin.expect("CLIENT KILL USER alice", 1);
        alice.expect_closed();
    });
}

#[test]
fn taking_a_channel_away_closes_only_those_who_listen_to_it() {
    on_both(|server| {
        let mut admin = server.client();
        let listen = |request| {
            let mut client = log_in_new(server, "alice", "+@all &kept &lost*");
            assert!(!client.call(request).is_error());
            client
        };
        let mut losers = ["SUBSCRIBE lost", "PSUBSCRIBE lost*", "SSUBSCRIBE lost"].map(listen);
        let [mut keeper, mut idle] = ["SUBSCRIBE kept", "PING"].map(listen);
        admin.pipeline([
            "ACL SETUSER alice resetchannels &kept",
            "PUBLISH lost private",
            "SPUBLISH lost private",
            "PUBLISH kept public",
        ]);
        losers.iter_mut().for_each(|client| client.expect_closed());
        keeper.expect_reply(list!["message", "kept", "public"]);
        idle.expect("SUBSCRIBE lost", error_starting("NOPERM"));
    });
}

#[test]
fn acl_pubsub_default_decides_the_channels_of_a_new_user() {
    play_alike(&[
        "ACL SETUSER before (+get)",
        "CONFIG SET acl-pubsub-default allchannels",
        "ACL SETUSER after (+get)",
        "ACL LIST",
        "ACL SETUSER before reset",
        "ACL GETUSER before",
    ]);
}

#[test]
fn genpass_gives_as_many_bits_as_asked_for() {
    on_both(|server| {
        let mut client = server.client();
        let passwords = client.pipeline(["ACL GENPASS", "ACL GENPASS", "ACL GENPASS 5"]);
        assert_eq!(Vec::from_iter(passwords.iter().map(|it| it.bytes().len())), [64, 64, 2]);
        assert_ne!(passwords[0], passwords[1]);
        client.expect("ACL GENPASS 4097", error_starting("ERR ACL GENPASS argument must be"));
    });
}
