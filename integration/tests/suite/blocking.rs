//! Commands that wait for a key, with keys on different shards and clients on different workers.

mod connections;
mod conservation;
mod moves;
mod order;
mod storage;
mod waking;

use ringkeep_integration::{Client, Command, Expected, Server, wait_until};

use crate::support::{describe, field};

/// A client whose command has blocked.
pub struct Waiter {
    pub client: Client,
    pub id: i64,
}

impl Waiter {
    #[track_caller]
    pub fn new(server: &Server, command: impl Into<Command>) -> Self {
        Self::on(server, server.client(), command)
    }

    #[track_caller]
    pub fn on(server: &Server, mut client: Client, command: impl Into<Command>) -> Self {
        let id = client.call("CLIENT ID").integer();
        client.send(command);
        let waiter = Self { client, id };
        waiter.wait_until_blocked(&mut server.client());
        waiter
    }

    pub fn is_blocked(&self, observer: &mut Client) -> bool {
        field::<String>(&describe(observer, self.id), "flags").contains('b')
    }

    #[track_caller]
    pub fn wait_until_blocked(&self, observer: &mut Client) {
        wait_until("the client is blocked", || self.is_blocked(observer));
    }

    /// Checks the reply, and gives the connection back.
    #[track_caller]
    pub fn gets(mut self, expected: impl Into<Expected>) -> Client {
        self.client.expect_reply(expected);
        self.client
    }
}

/// Runs the commands as a transaction, none of which may fail.
#[track_caller]
pub fn transact(client: &mut Client, commands: &[&str]) {
    let replies = client.pipeline([&["MULTI"], commands, &["EXEC"]].concat());
    let results = replies.last().unwrap().items();
    assert!(results.iter().all(|result| !result.is_error()), "{results:?}");
}

/// A script that runs the commands, and declares no keys.
fn script_of(commands: &[&str]) -> Command {
    let call = |line: &&str| format!("redis.call('{}') ", line.replace(' ', "','"));
    ["EVAL", &commands.iter().map(call).collect::<String>(), "0"].into()
}
