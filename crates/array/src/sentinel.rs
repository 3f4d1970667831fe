//! Where the `sentinel:` nodes are. Every Sentinel is asked, and the one that knows of the latest failover is right.
//!
//! A Sentinel announces a new primary only after it has told the other replicas, which can take seconds. So its events
//! serve only as a reason to ask at once.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use config::Address;
use hashbrown::HashMap;
use resp::ReplyReader;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::wire::Wire;
use crate::{Array, Node, Parcel};

const POLL_PERIOD: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A Sentinel does nothing that takes long.
const PATIENCE: Duration = Duration::from_secs(2);

const NO_SENTINEL: &str = "it does not answer as a Sentinel does";

pub(crate) struct Sentinels {
    /// In the order of `array-sentinel`.
    views: watch::Sender<Vec<Option<View>>>,
    /// Has them all asked again.
    curiosity: watch::Sender<()>,
}

struct View {
    asked_at: Instant,
    /// By name, or why it did not tell.
    primaries: Result<HashMap<String, Primary>, String>,
}

#[derive(Clone, Debug, PartialEq)]
struct Primary {
    /// Sentinel's `config-epoch`, which each failover raises.
    epoch: u64,
    address: Address,
    /// It is well, and has no replica that could be promoted. That is found out only while keys move.
    is_alone: bool,
}

impl Sentinels {
    pub(crate) fn new(count: usize) -> Self {
        let views = watch::Sender::new((0..count).map(|_| None).collect());
        Self { views, curiosity: watch::Sender::default() }
    }

    pub(crate) fn ask_again(&self) {
        self.curiosity.send_replace(());
    }

    /// Whether a failover may take back what the node has been sent. One that lists no replica cannot tell: its replica
    /// may just have been promoted.
    pub(crate) fn may_fail_over(&self, node: &Node) -> bool {
        let (views, address) = (self.views.borrow(), node.tenure().address);
        let claims = views
            .iter()
            .flatten()
            .filter_map(|it| it.primaries.as_ref().ok()?.get(&node.line().host));
        let alone =
            claims.filter(|claim| claim.is_alone && Some(&claim.address) == address.as_ref());
        node.line().is_watched() && 2 * alone.count() <= views.len()
    }
}

impl Array {
    /// How many Sentinels answered when they were last asked.
    pub fn sentinels_up(&self) -> usize {
        self.sentinels.views.borrow().iter().flatten().filter(|it| it.primaries.is_ok()).count()
    }

    /// Keeps the view of one Sentinel up to date, for ever.
    pub(crate) async fn consult_sentinel(&self, index: usize) {
        let address = self.config().sentinels[index].clone();
        loop {
            let Err(cause) = self.converse(index, &address).await;
            let failure =
                View { asked_at: Instant::now(), primaries: Err(format!("{address}: {cause}")) };
            if self.set_view(index, failure) != Some(false) {
                warn!(sentinel = %address, cause, "a Sentinel does not answer");
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns whether it had answered the time before.
    fn set_view(&self, index: usize, view: View) -> Option<bool> {
        let mut old = None;
        self.sentinels.views.send_modify(|views| old = views[index].replace(view));
        old.map(|old| old.primaries.is_ok())
    }

    async fn converse(&self, index: usize, address: &Address) -> Result<Infallible, String> {
        let (mut asking, mut hearing) = (self.greet(address).await?, self.greet(address).await?);
        let mut events = Parcel::default();
        for event in ["+promoted-slave", "+switch-master", "+monitor"] {
            events.add("SUBSCRIBE", &[event.as_bytes()]);
        }
        hearing.exchange(&mut events, PATIENCE).await?;
        let mut curiosity = self.sentinels.curiosity.subscribe();
        loop {
            let is_moving = self.topology().is_resharding();
            let (asked_at, primaries) =
                (Instant::now(), Ok(primaries(&mut asking, is_moving).await?));
            if self.set_view(index, View { asked_at, primaries }) == Some(false) {
                info!(sentinel = %address, "a Sentinel answers again");
            }
            tokio::select! {
                event = hearing.receive() => event.map(drop).map_err(|error| error.to_string())?,
                _ = timeout(POLL_PERIOD, curiosity.changed()) => {}
            }
        }
    }

    async fn greet(&self, address: &Address) -> Result<Wire, String> {
        let (mut wire, config) = (Wire::connect(self, address).await?, self.config().clone());
        let credentials: Vec<_> = config.sentinel_auth.iter().map(Vec::as_slice).collect();
        if !credentials.is_empty() {
            let login = ask(&mut wire, "AUTH", &credentials).await?;
            answer(&login, 0).map_err(|_| "it refused 'array-sentinel-auth'")?;
        }
        Ok(wire)
    }

    /// Keeps a node at the address of its primary. While no Sentinel answers, that stays as it is.
    pub(crate) async fn follow_primary(&self, node: &Node) {
        let (name, since, mut known) = (&node.line().host, Instant::now(), None);
        let mut views = self.sentinels.views.subscribe();
        // The node may have been added to them a moment ago.
        self.sentinels.ask_again();
        loop {
            let verdict = judge(&views.borrow_and_update(), name, since, known.as_ref());
            match verdict {
                Ok(Some(primary)) => {
                    node.move_to(&primary.address);
                    known = Some(primary);
                }
                Err(cause) if known.is_none() => node.set_down(&cause),
                _ => {}
            }
            _ = views.changed().await;
        }
    }
}

/// Gives `None` while it is too early to tell.
fn judge(
    views: &[Option<View>],
    name: &str,
    since: Instant,
    known: Option<&Primary>,
) -> Result<Option<Primary>, String> {
    let fresh = || views.iter().flatten().filter(|view| view.asked_at >= since);
    let claims = || fresh().filter_map(|view| view.primaries.as_ref().ok()?.get(name));
    // A failover takes a majority, so any majority knows of it. One that is cut off does not.
    let has_majority = 2 * claims().count() > views.len();
    if known.is_none() && !has_majority && fresh().count() < views.len() {
        return Ok(None);
    }
    let Some(latest) = claims()
        .max_by_key(|&claim| (claim.epoch, known.is_some_and(|it| it.address == claim.address)))
    else {
        let failures: Option<Vec<_>> = fresh().map(|view| view.primaries.as_ref().err()).collect();
        return Err(match failures.as_deref() {
            Some([first, ..]) => format!("no Sentinel answers ({first})"),
            _ => format!("no Sentinel monitors '{name}'"),
        });
    };
    // The epoch goes back only if the Sentinels have been set up anew.
    let is_believed = has_majority || known.is_none_or(|known| latest.epoch > known.epoch);
    Ok(is_believed.then(|| latest.clone()))
}

fn answer(parcel: &Parcel, number: usize) -> Result<ReplyReader<'_>, String> {
    match parcel.reply(number).map_err(|fault| fault.to_string())? {
        [b'-', error @ ..] => {
            Err(error[..error.len().min(256)].trim_ascii().escape_ascii().to_string())
        }
        reply => Ok(ReplyReader::new(reply)),
    }
}

/// What Sentinel says of a primary or a replica.
struct Fields<'a>(Vec<&'a [u8]>);

impl<'a> Fields<'a> {
    fn get(&self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.0.as_chunks().0.iter().find(|[it, _]| *it == name.as_bytes())?[1]).ok()
    }

    /// Sentinel does not ask whether its link is up. While Ringkeep loads a copy, its priority is 0.
    fn could_be_promoted(&self) -> bool {
        let is_away = self
            .get("flags")
            .is_some_and(|it| it.contains("s_down") || it.contains("disconnected"));
        !(is_away || self.get("slave-priority") == Some("0"))
    }
}

/// A replica with `replica-announced no` is counted and can be promoted, but is not listed.
fn has_no_successor(primary: &Fields<'_>, replicas: &[Fields<'_>]) -> bool {
    primary.get("num-slaves") == Some(&replicas.len().to_string())
        && !replicas.iter().any(Fields::could_be_promoted)
}

fn listed(parcel: &Parcel) -> Result<Vec<Fields<'_>>, String> {
    let mut reply = answer(parcel, 0)?;
    let listed =
        reply.array().and_then(|count| (0..count).map(|_| reply.bulks().map(Fields)).collect());
    Ok(listed.ok_or(NO_SENTINEL)?)
}

async fn ask(wire: &mut Wire, request: &str, arguments: &[&[u8]]) -> Result<Parcel, String> {
    let mut parcel = Parcel::of(request, arguments);
    wire.exchange(&mut parcel, PATIENCE).await.map(|()| parcel)
}

async fn primaries(wire: &mut Wire, is_moving: bool) -> Result<HashMap<String, Primary>, String> {
    let (listing, mut found) = (ask(wire, "SENTINEL MASTERS", &[]).await?, HashMap::new());
    for fields in listed(&listing)? {
        let Some(name) = fields.get("name") else { continue };
        let mut place =
            fields.get("ip").zip(fields.get("port")).and_then(|(host, port)| address(host, port));
        // Until its failover has ended, a Sentinel lists the new epoch with the old address.
        if fields.get("failover-state").is_some() {
            let lookup = ask(wire, "SENTINEL GET-MASTER-ADDR-BY-NAME", &[name.as_bytes()]).await?;
            if let Some(&[host, port]) = answer(&lookup, 0)?.bulks().as_deref() {
                place = address(&String::from_utf8_lossy(host), &String::from_utf8_lossy(port));
            }
        }
        let mut is_alone = is_moving && fields.get("flags") == Some("master");
        if is_alone && fields.get("num-slaves") != Some("0") {
            let replicas = ask(wire, "SENTINEL REPLICAS", &[name.as_bytes()]).await?;
            is_alone = has_no_successor(&fields, &listed(&replicas)?);
        }
        let epoch = fields.get("config-epoch").and_then(|it| it.parse().ok());
        let (epoch, address) = epoch.zip(place).ok_or(NO_SENTINEL)?;
        found.insert(name.to_owned(), Primary { epoch, address, is_alone });
    }
    Ok(found)
}

fn address(host: &str, port: &str) -> Option<Address> {
    Address::new(host, port.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn primary(epoch: u64, port: u16) -> Primary {
        Primary { epoch, address: Address::new("h", port).unwrap(), is_alone: false }
    }

    /// Each says an epoch and a port, or with port 0 has failed to answer.
    fn verdict(
        says: &[Option<(u64, u16)>],
        known: Option<Primary>,
    ) -> Result<Option<Primary>, String> {
        let asked_at = Instant::now();
        let view = |(epoch, port)| match port {
            0 => View { asked_at, primaries: Err("refused".into()) },
            _ => View { asked_at, primaries: Ok([("a".into(), primary(epoch, port))].into()) },
        };
        judge(&Vec::from_iter(says.iter().map(|it| it.map(view))), "a", asked_at, known.as_ref())
    }

    #[test]
    fn a_primary_is_alone_only_if_sentinel_would_promote_no_replica() {
        let fields = |text: &'static str| Fields(text.split(' ').map(str::as_bytes).collect());
        for (primary, replica, is_alone) in [
            ("num-slaves 1", "flags slave slave-priority 100", false),
            ("num-slaves 1", "flags slave master-link-status err role-reported slave", false),
            ("num-slaves 1", "flags slave slave-priority 0", true),
            ("num-slaves 1", "flags s_down,slave slave-priority 100", true),
            ("num-slaves 2", "flags s_down,slave slave-priority 100", false),
        ] {
            assert_eq!(
                has_no_successor(&fields(primary), &[fields(replica)]),
                is_alone,
                "{replica}"
            );
        }
    }

    #[test]
    fn the_first_answer_waits_for_a_majority_or_for_all() {
        assert_eq!(verdict(&[Some((0, 1)), None, None], None), Ok(None));
        assert_eq!(verdict(&[Some((0, 1)), Some((1, 2)), None], None), Ok(Some(primary(1, 2))));
        assert_eq!(
            verdict(&[Some((0, 1)), Some((0, 0)), Some((0, 0))], None),
            Ok(Some(primary(0, 1)))
        );
        assert_eq!(verdict(&[Some((0, 0))], None), Err("no Sentinel answers (refused)".into()));
    }

    #[test]
    fn one_sentinel_can_move_a_node_forward_but_only_a_majority_back() {
        let known = || Some(primary(1, 2));
        assert_eq!(
            verdict(&[Some((1, 2)), Some((1, 2)), Some((2, 3))], known()),
            Ok(Some(primary(2, 3)))
        );
        assert_eq!(verdict(&[Some((0, 1)), Some((0, 0)), Some((0, 0))], known()), Ok(None));
        assert_eq!(
            verdict(&[Some((0, 1)), Some((0, 1)), Some((0, 0))], known()),
            Ok(Some(primary(0, 1)))
        );
        assert_eq!(verdict(&[Some((1, 2)), Some((1, 9)), Some((1, 9))], known()), Ok(known()));
    }
}
