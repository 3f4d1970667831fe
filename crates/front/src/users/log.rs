//! `ACL LOG`: the latest refusals. Like ones within a minute are counted together.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use resp::Reply;

use crate::Server;
use crate::context::Caller;
use crate::handlers::describe;
use crate::session::Session;

/// How far back a like refusal is looked for.
const RECENT: (usize, Duration) = (10, Duration::from_secs(60));

/// What is kept of a name. A client chooses it, before it has logged in.
const NAME_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

#[derive(PartialEq, Eq)]
struct Refusal {
    reason: Reason,
    caller: Caller,
    object: Box<[u8]>,
    user: Box<[u8]>,
}

struct Record {
    refusal: Refusal,
    count: usize,
    time: Instant,
    client: String,
}

/// Newest first.
#[derive(Default)]
pub(crate) struct Log(VecDeque<Record>);

impl Server {
    #[cold]
    pub(super) fn log_refusal(
        &self,
        session: &Session,
        reason: Reason,
        caller: Caller,
        object: &[u8],
        user: &[u8],
    ) {
        let [object, user] =
            [object, user].map(|name| name[..name.len().min(NAME_BYTES_MAX)].into());
        let (refusal, time, mut client) =
            (Refusal { reason, caller, object, user }, Instant::now(), String::new());
        session.publish();
        describe(self, &session.client, time, &mut client);
        client.pop();
        let Log(records) = &mut *self.users.log.lock();
        let is_like = |it: &Record| it.refusal == refusal && time - it.time <= RECENT.1;
        let earlier =
            records.iter().take(RECENT.0).position(is_like).and_then(|it| records.remove(it));
        records.push_front(Record {
            refusal,
            count: earlier.map_or(1, |it| it.count + 1),
            time,
            client,
        });
        records.truncate(self.config().acllog_max_len);
    }
}

impl Log {
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn write(&self, count: usize, out: &mut Reply) {
        out.array(count.min(self.0.len()));
        for Record { refusal, count, time, client } in self.0.iter().take(count) {
            let reason = match refusal.reason {
                Reason::Auth => "auth",
                Reason::Command => "command",
                Reason::Key => "key",
                Reason::Channel => "channel",
            };
            let context = match refusal.caller {
                Caller::Client => "toplevel",
                Caller::Transaction => "multi",
                Caller::Script => "lua",
            };
            out.map(7);
            out.bulk("count");
            out.count(*count);
            ["reason", reason, "context", context, "object"].iter().for_each(|word| out.bulk(word));
            [&*refusal.object, b"username", &refusal.user, b"age-seconds"]
                .iter()
                .for_each(|word| out.bulk(word));
            out.double(time.elapsed().as_millis() as f64 / 1000.0);
            out.bulk("client-info");
            out.bulk(client);
        }
    }
}
