//! Many connections, and too few descriptors.

use std::fs;

use ringkeep_integration::{Client, Server, error, wait_until};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::nds::rig::Tiered;

fn open_descriptors(server: &Server) -> u64 {
    fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count() as u64
}

fn limit_descriptors(server: &Server, most: Option<u64>) {
    let limit = Rlimit { current: most, maximum: getrlimit(Resource::Nofile).maximum };
    prlimit(Pid::from_raw(server.pid() as i32), Resource::Nofile, limit).unwrap();
}

#[test]
fn ten_thousand_clients_are_served_at_once() {
    const CLIENTS: usize = 10_000;
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    // Over TCP they would take the ports that other tests need.
    let server = Server::ringkeep().threads(4).unix_socket().set("maxclients", CLIENTS + 1).start();
    let mut observer = server.client();
    wait_until("it is alone", || observer.info_number("connected_clients") == 1);
    let before = open_descriptors(&server);

    let mut clients: Vec<_> =
        (0..CLIENTS).map(|_| Client::connect_unix(&server.unix_socket())).collect();
    clients
        .iter_mut()
        .enumerate()
        .for_each(|(key, it)| _ = it.send_all([format!("INCR {key}"), "BLPOP jobs 0".into()]));
    clients.iter_mut().for_each(|client| client.expect_reply(1));
    wait_until("all are blocked", || observer.info_number("blocked_clients") == CLIENTS as u64);
    observer.expect(format!("RPUSH jobs {}", "job ".repeat(CLIENTS)), CLIENTS);
    clients.iter_mut().for_each(|client| client.expect_reply(["jobs", "job"]));
    drop(clients);
    wait_until("their descriptors are closed", || open_descriptors(&server) <= before);
    observer.expect("DBSIZE", CLIENTS);
}

#[test]
fn without_descriptors_new_clients_are_refused_and_nothing_is_lost() {
    let mut server = Tiered::start();
    let mut insider = server.client();
    insider.expect("SET early 1", "OK");
    limit_descriptors(&server, Some(open_descriptors(&server) + 10));

    let (mut admitted, mut refused) = (Vec::new(), 0);
    while refused < 20 {
        let mut client = server.client();
        match client.try_call("PING") {
            Ok(reply) if !reply.is_error() => admitted.push(client),
            Ok(reply) => {
                assert!(error("ERR max number of clients reached").matches(&reply), "{reply}");
                refused += 1;
            }
            // The request can reach a socket that has been closed.
            Err(error) => assert_ne!(error.kind(), std::io::ErrorKind::TimedOut),
        }
    }
    assert!(server.log().contains("Too many open files"));
    insider.expect("GET early", "1");
    let is_taken = !insider.call("SET late 2").is_error();
    // Each flush needs files of its own.
    insider.call("NDS FLUSH");

    drop(admitted);
    wait_until("there is room again", || {
        server.client().try_call("SET last 3").is_ok_and(|it| !it.is_error())
    });
    limit_descriptors(&server, getrlimit(Resource::Nofile).maximum);
    server.reopen().expect("DBSIZE", 2 + usize::from(is_taken));
}
