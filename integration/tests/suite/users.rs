//! ACL users. `requirepass` on its own is in `auth`.

mod files;
mod permissions;
mod sessions;

use ringkeep_integration::{Client, Server};

use crate::support::{SHARDS, expect_alike};

/// Runs a scenario against Redis, which shows that it expects the right things, and then against us.
pub fn on_both(scenario: impl Fn(&Server)) {
    scenario(&Server::redis().start());
    scenario(&Server::ringkeep().threads(SHARDS).start());
}

/// Plays a transcript on one connection to a new server of each kind.
#[track_caller]
pub fn play_alike(transcript: &[&str]) {
    let (ours, redis) = (Server::start(), Server::redis().start());
    expect_alike(&mut ours.client(), &mut redis.client(), transcript);
}

/// Gives the user `name` the password `secret` and these rules, and logs a new client in.
#[track_caller]
fn log_in_new(server: &Server, name: &str, rules: &str) -> Client {
    let mut client = server.client();
    client.expect(format!("ACL SETUSER {name} on >secret {rules}"), "OK");
    client.expect(["AUTH", name, "secret"], "OK");
    client
}
