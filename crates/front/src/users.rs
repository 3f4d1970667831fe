//! The users, and what a session may do as one.

mod file;
mod log;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use acl::{ByName, Denial, Rules};
use arc_swap::{ArcSwap, Guard};
use commands::CommandError;
use config::Config;
pub(crate) use file::{read_file, write_file};
use log::{Log, Reason};
use notify::Topic;
use parking_lot::Mutex;
use resp::Args;

use crate::Server;
use crate::clients::Signal;
use crate::context::Caller;
use crate::handlers::{Entry, FrontHandler, table};
use crate::session::Session;

pub(crate) const DEFAULT: &[u8] = b"default";

pub(crate) struct User {
    pub(crate) name: Box<[u8]>,
    rules: ArcSwap<Rules>,
    is_unrestricted: AtomicBool,
    is_open: AtomicBool,
}

impl User {
    fn new(name: &[u8], rules: Rules) -> Arc<Self> {
        let (is_unrestricted, is_open) = (rules.is_unrestricted().into(), rules.is_open().into());
        Arc::new(Self {
            name: name.into(),
            rules: ArcSwap::from_pointee(rules),
            is_unrestricted,
            is_open,
        })
    }

    pub(crate) fn rules(&self) -> Guard<Arc<Rules>> {
        self.rules.load()
    }

    /// `None` if every request is allowed.
    #[inline]
    pub(crate) fn rules_to_check(&self) -> Option<Guard<Arc<Rules>>> {
        (!self.is_unrestricted.load(Ordering::Acquire)).then(|| self.rules())
    }

    fn replace(&self, rules: Rules) {
        let (is_unrestricted, is_open) = (rules.is_unrestricted(), rules.is_open());
        self.rules.store(Arc::new(rules));
        self.is_unrestricted.store(is_unrestricted, Ordering::Release);
        self.is_open.store(is_open, Ordering::Release);
    }
}

pub(crate) struct Users {
    pub(crate) default: Arc<User>,
    /// With the default one. Whoever changes any user holds this.
    by_name: Mutex<BTreeMap<Vec<u8>, Arc<User>>>,
    pub(crate) log: Mutex<Log>,
}

pub(crate) fn rule_context(config: &Config) -> acl::Context<'static, FrontHandler> {
    acl::Context { table: table(), grants_all_channels: config.acl_pubsub_default }
}

/// The default user, where nothing but `requirepass` speaks of it.
fn default_rules(config: &Config) -> Rules {
    let mut rules = Rules::unrestricted();
    rules.set_only_password(config.requirepass.as_deref());
    rules
}

impl Users {
    /// From the `user` lines, or the `aclfile`.
    pub(crate) fn new(config: &Config) -> Result<Self, String> {
        let mut all =
            config.aclfile.as_ref().map_or(Ok(BTreeMap::new()), |it| read_file(it, config))?;
        for (name, words) in &config.users {
            let problem = |problem: &dyn std::fmt::Display| {
                format!("user '{}': {problem}", name.escape_ascii())
            };
            if name.is_empty() || !acl::is_valid_name(name) {
                return Err(problem(&"a name cannot be empty or have spaces"));
            }
            let rules = Rules::new(config.acl_pubsub_default)
                .with(words.iter().map(Vec::as_slice), &rule_context(config));
            all.insert(name.clone(), rules.map_err(|bad| problem(&bad))?);
        }
        all.entry(DEFAULT.into()).or_insert_with(|| default_rules(config));
        let by_name: BTreeMap<_, _> =
            all.into_iter().map(|(name, it)| (name.clone(), User::new(&name, it))).collect();
        Ok(Self {
            default: by_name[DEFAULT].clone(),
            by_name: Mutex::new(by_name),
            log: Mutex::default(),
        })
    }

    /// Whether a client need not log in.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.default.is_open.load(Ordering::Acquire)
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<Arc<User>> {
        self.by_name.lock().get(name).cloned()
    }

    /// In the order of their names.
    pub(crate) fn all(&self) -> Vec<Arc<User>> {
        self.by_name.lock().values().cloned().collect()
    }

    pub(crate) fn set_default_password(&self, password: Option<&[u8]>) {
        let (_turn, mut rules) = (self.by_name.lock(), Rules::clone(&self.default.rules()));
        rules.set_only_password(password);
        self.default.replace(rules);
    }

    /// The `user` lines that would bring these users back under `config`.
    pub(crate) fn lines(&self, config: &Config) -> BTreeMap<Vec<u8>, Vec<Vec<u8>>> {
        let is_implied = |user: &User| {
            *user.name == *DEFAULT
                && **user.rules() == default_rules(config)
                && !config.users.contains_key(DEFAULT)
        };
        let listed =
            self.all().into_iter().filter(|user| config.aclfile.is_none() && !is_implied(user));
        listed.map(|user| (user.name.to_vec(), user.rules().words())).collect()
    }
}

impl Server {
    /// `change` is given the user's rules, if there is such a user.
    pub(crate) fn set_user<E>(
        &self,
        name: &[u8],
        change: impl FnOnce(Option<&Rules>) -> Result<Rules, E>,
    ) -> Result<(), E> {
        let mut by_name = self.users.by_name.lock();
        match by_name.get(name) {
            Some(user) => user.replace(change(Some(&user.rules()))?),
            None => _ = by_name.insert(name.into(), User::new(name, change(None)?)),
        }
        self.clients.all().iter().for_each(|client| client.signal(Signal::RulesChanged));
        Ok(())
    }

    /// Closes the clients of the users that go, which are never the default one. Returns how many went.
    pub(crate) fn remove_users(
        &self,
        session: &mut Session,
        goes: impl Fn(&[u8]) -> bool,
    ) -> usize {
        let mut by_name = self.users.by_name.lock();
        let gone: Vec<_> =
            by_name.extract_if(.., |name, _| name != DEFAULT && goes(name)).collect();
        // A client may be logging in at this moment.
        gone.iter().for_each(|(_, user)| user.replace(Rules::new(false)));
        for client in self.clients.all() {
            let user = client.labels.lock().user.clone();
            match user.is_some_and(|user| gone.iter().any(|(_, it)| Arc::ptr_eq(it, &user))) {
                true if client.id == session.client.id => session.closing = true,
                true => _ = self.clients.kill(&client),
                false => {}
            }
        }
        gone.len()
    }

    /// Makes these the only users.
    pub(crate) fn replace_users(&self, session: &mut Session, mut all: ByName) {
        all.entry(DEFAULT.into()).or_insert_with(|| default_rules(&self.config()));
        self.remove_users(session, |name| !all.contains_key(name));
        for (name, rules) in all {
            let Ok(()) = self.set_user(&name, |_| Ok::<_, std::convert::Infallible>(rules));
        }
    }
}

impl Session {
    pub(crate) fn log_in(
        &mut self,
        server: &Server,
        (name, password): (&[u8], &[u8]),
        command: &[u8],
        caller: Caller,
    ) -> Result<(), CommandError> {
        let Some(user) = server.users.get(name).filter(|user| user.rules().admits(password)) else {
            server.log_refusal(self, Reason::Auth, caller, command, name);
            return Err(CommandError::WRONG_PASSWORD);
        };
        self.authenticated = true;
        self.set_user(Some(user).filter(|_| name != DEFAULT));
        Ok(())
    }

    /// A refusal goes into `ACL LOG`.
    #[inline]
    pub(crate) fn authorize(
        &self,
        server: &Server,
        command: &Entry,
        args: Args<'_>,
        caller: Caller,
    ) -> Result<(), Denial> {
        let user = self.user(server);
        let Some(rules) = user.rules_to_check() else { return Ok(()) };
        rules.check(command.id, &command.spec, args).inspect_err(|&denial| {
            let (reason, object) = match denial {
                Denial::Command => (Reason::Command, command.spec.name.as_bytes()),
                Denial::Key(position) => (Reason::Key, &args[position]),
                Denial::Channel(position) => (Reason::Channel, &args[position]),
                Denial::SortPattern => (Reason::Key, &b"*"[..]),
            };
            server.log_refusal(self, reason, caller, object, &user.name);
        })
    }

    pub(crate) fn may_stay_subscribed(&self, server: &Server) -> bool {
        let (Some(subscriber), Some(rules)) = (self.subscriber, self.user(server).rules_to_check())
        else {
            return true;
        };
        [Topic::Channel, Topic::ShardChannel, Topic::Pattern].into_iter().all(|topic| {
            let names = server.hub_of(&self.client).names(subscriber, topic);
            names.iter().all(|name| rules.allows_channel(name, topic == Topic::Pattern))
        })
    }
}

/// Redis words it differently for each caller.
pub(crate) fn refusal(
    denial: Denial,
    command: &Entry,
    args: Args<'_>,
    caller: Caller,
) -> CommandError {
    let channels = "access one of the channels used as arguments";
    let run = format!("run the '{}' command", command.spec.name);
    let reasons = match denial {
        Denial::Command => {
            [&run, "execute the command or subcommand", "run this command or subcommand"]
        }
        Denial::Key(_) => [
            "access one of the keys used as arguments",
            "touch the specified keys",
            "access at least one of the keys mentioned in the command arguments",
        ],
        Denial::Channel(_) => {
            [channels, channels, "publish to the channel mentioned in the command"]
        }
        Denial::SortPattern => {
            let is_by = |at: usize| {
                args.is(at, "by") && args.get(at + 1).is_some_and(|it| it.contains(&b'*'))
            };
            let first = (2..args.len()).find(|&at| is_by(at) || args.is(at, "get"));
            let option = if first.is_some_and(is_by) { "BY" } else { "GET" };
            return CommandError::other(format_args!(
                "{option} option of SORT denied due to insufficient ACL permissions."
            ));
        }
    };
    CommandError::verbatim(match caller {
        Caller::Client => format!("NOPERM this user has no permissions to {}", reasons[0]),
        Caller::Transaction => format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC \
             call. This command is no longer allowed for the following reason: no permission to {}",
            reasons[1]
        ),
        Caller::Script => format!("ERR The user executing the script can't {}", reasons[2]),
    })
}
