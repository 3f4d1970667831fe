//! A server that is stopped during a script stores all of that script or none of it.

use ringkeep_integration::{Launcher, NIL, Server, Signal, list};

use super::{SPIN, eval, spin, wait_until_busy};
use crate::durability::nds;
use crate::support::SHARDS;

fn with_each_storage(threshold_millis: u64) -> [Launcher; 2] {
    let saving = Server::ringkeep().threads(SHARDS).set("save", "3600 1");
    [nds().set("nds-sync", "yes"), saving]
        .map(|it| it.set("busy-reply-threshold", threshold_millis))
}

fn half_a_script() -> String {
    format!("redis.call('MSET', 'a', 'half', 'b', 'half') {SPIN}")
}

/// `stop` must end a server whose script has written.
fn expect_none_of_the_script(stop: impl Fn(&Server)) {
    for launcher in with_each_storage(20) {
        let mut server = launcher.start();
        let mut runner = server.client();
        runner.pipeline(["SET a before", "SAVE"]);
        spin(&server, &mut runner, eval(&half_a_script(), &[]));
        wait_until_busy(&mut server.client());
        stop(&server);
        server.restart();
        server.client().expect("MGET a b", list!["before", NIL]);
    }
}

#[test]
fn shutdown_nosave_abandons_a_script() {
    expect_none_of_the_script(|server| server.client().send("SHUTDOWN NOSAVE"));
}

#[test]
fn a_kill_abandons_a_script() {
    expect_none_of_the_script(|server| server.signal(Signal::KILL));
}

#[test]
fn a_second_signal_abandons_a_script() {
    // Two of a kind could be delivered as one.
    expect_none_of_the_script(|server| {
        [Signal::TERM, Signal::INT].into_iter().for_each(|it| server.signal(it))
    });
}

#[test]
fn a_signal_waits_for_a_script_that_has_written_and_ends() {
    for launcher in with_each_storage(1) {
        let mut server = launcher.start();
        let body = "redis.call('SET', 'a', 'whole') redis.log(redis.LOG_WARNING, 'spinning')
                    for _ = 1, 5000000 do end redis.call('SET', 'b', 'whole')";
        spin(&server, &mut server.client(), eval(body, &[]));
        server.signal(Signal::TERM);
        server.restart();
        server.client().expect("MGET a b", ["whole", "whole"]);
    }
}

#[test]
fn a_signal_kills_a_script_once_it_is_past_the_threshold() {
    for is_late in [true, false] {
        for launcher in with_each_storage(500) {
            let mut server = launcher.start();
            let mut runner = server.client();
            runner.expect("SET a before", "OK");
            spin(&server, &mut runner, eval(SPIN, &[]));
            if is_late {
                wait_until_busy(&mut server.client());
            }
            server.signal(Signal::TERM);
            assert!(server.wait_for_exit().success());
            server.restart();
            server.client().expect("GET a", "before");
        }
    }
}

#[test]
fn a_signal_ends_a_server_that_has_nothing_to_save_despite_a_script() {
    let launcher = Server::ringkeep().threads(SHARDS).set("shutdown-timeout", 1);
    let mut server = launcher.set("busy-reply-threshold", 20).start();
    let mut runner = server.client();
    spin(&server, &mut runner, eval(&half_a_script(), &[]));
    server.signal(Signal::TERM);
    assert!(server.wait_for_exit().success());
}
