//! The task that watches one node. It alone decides that the node is up.
//!
//! Its connection carries the array's subscriptions, and a `PING` now and then. So a node counts as up
//! only once it has had its replay and its events will be heard.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use crate::node::{Health, Tenure};
use crate::relay::{Ear, Order};
use crate::wire::{Wire, silence};
use crate::{Array, Mode, Node};

const PING_PERIOD: Duration = Duration::from_secs(1);

/// The longest pause between attempts, as a multiple of `array-retry-interval`.
const BACK_OFF_MAX: u32 = 16;
const PAUSE_MIN: Duration = Duration::from_millis(1);

pub(crate) fn spawn(array: &'static Array, node: Arc<Node>) {
    tokio::task::spawn_local(async move {
        let attend = async {
            tokio::select! {
                () = keep(array, &node) => {}
                () = array.follow_primary(&node), if node.line().is_watched() => {}
            }
        };
        node.retired.run_until_cancelled(attend).await;
        node.set_health(Health::Down(crate::Fault::down(&node, "it has left the array")));
    });
}

async fn keep(array: &Array, node: &Node) {
    if array.config().lazy_connect {
        node.wanted.cancelled().await;
    }
    loop {
        match node.tenure() {
            Tenure { address: None, ended } => ended.cancelled().await,
            Tenure { ended, .. } => {
                _ = ended.run_until_cancelled(keep_at_one_address(array, node)).await
            }
        }
    }
}

async fn keep_at_one_address(array: &Array, node: &Node) {
    let (mut back_off, mut last_loss) = (1, None::<Instant>);
    loop {
        let mut has_answered = false;
        let cause = match Wire::open(array, node, Mode::PLAIN).await {
            Ok(wire) => listen(array, node, wire, &mut has_answered).await,
            Err(fault) => fault.cause().into(),
        };
        // One connection that ends says little, so the next is tried at once, unless they keep ending.
        if has_answered
            && last_loss.replace(Instant::now()).is_none_or(|it| it.elapsed() > PING_PERIOD)
        {
            back_off = 1;
            if !node.is_down() {
                node.set_health(Health::Unknown);
            }
            continue;
        }
        node.set_down(&cause);
        sleep(pause(array) * back_off).await;
        back_off = BACK_OFF_MAX.min(2 * back_off);
    }
}

fn pause(array: &Array) -> Duration {
    array.config().retry_interval.max(PAUSE_MIN)
}

/// Ends with the reason why the connection did.
async fn listen(array: &Array, node: &Node, mut wire: Wire, has_answered: &mut bool) -> String {
    let (mut ear, mut orders) = (Ear::new(array), array.relay.enlist(node));
    let mut owed = VecDeque::<Order>::new();
    let (mut last_heard, mut has_been_refused, mut has_warned) = (Instant::now(), false, false);
    loop {
        let patience = array.config().read_timeout;
        let period = if node.is_down() { pause(array) } else { PING_PERIOD };
        let order = tokio::select! {
            biased;
            Some(order) = orders.recv() => order,
            reply = wire.receive() => {
                let reply = match reply {
                    Ok(reply) => reply,
                    Err(error) => return error.to_string(),
                };
                if ear.hear(reply).await {
                    // Messages that never pause must not put off the ping of a node that is down.
                    last_heard = if owed.is_empty() { last_heard } else { Instant::now() };
                    continue;
                }
                last_heard = Instant::now();
                let Some(order) = owed.front_mut() else { return "it sent a reply to no request".into() };
                order.replies -= 1;
                if order.replies > 0 && reply.starts_with(b"-") {
                    has_been_refused = true;
                    if !std::mem::replace(&mut has_warned, true) {
                        let error = String::from_utf8_lossy(reply);
                        warn!(node = &*node.name(), error = error.trim_end(), "a node refused a subscription");
                    }
                } else if order.replies == 0 {
                    owed.pop_front();
                    if *has_answered && node.lacks_replay() {
                        // This connection cannot run commands, but opening another replays too.
                        if let Err(fault) = Wire::open(array, node, Mode::PLAIN).await {
                            return fault.cause().into();
                        }
                    }
                    if !std::mem::replace(has_answered, true) || node.is_down() {
                        node.set_health(Health::Up);
                    }
                }
                continue;
            }
            () = sleep_until(last_heard + patience), if !(owed.is_empty() || patience.is_zero()) => {
                node.set_down(&silence(patience));
                return silence(patience);
            }
            () = sleep_until(last_heard + period), if owed.is_empty() => {
                if std::mem::take(&mut has_been_refused) {
                    orders = array.relay.enlist(node);
                    continue;
                }
                Order::ping()
            }
            _ = node.failure(), if !node.is_down() => continue,
        };
        if owed.is_empty() {
            last_heard = Instant::now();
        }
        if let Err(cause) = wire.send(&order.requests, patience).await {
            return cause;
        }
        owed.push_back(order);
    }
}
