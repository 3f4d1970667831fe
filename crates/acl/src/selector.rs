//! A set of commands, keys and channels. A request must be allowed by one selector as a whole.

use commands::{Action, CommandId, Entry, Flags, KeyUse, Reach, Spec, Table};
use keyspace::Pattern;
use resp::Args;

use crate::grants::Grants;
use crate::{Problem, is_valid_name};

/// Why a request is not allowed, with the position of the argument. The greatest is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
    /// `SORT` would read keys by a pattern, and the user may not read them all.
    SortPattern,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Access {
    reads: bool,
    writes: bool,
}

impl Access {
    const FULL: Self = Self { reads: true, writes: true };

    fn covers(self, usage: KeyUse) -> bool {
        (self.reads || !usage.contains(KeyUse::ACCESS))
            && (self.writes || !usage.intersects(KeyUse::INSERT | KeyUse::UPDATE | KeyUse::DELETE))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    grants: Grants,
    has_all_keys: bool,
    keys: Vec<(Box<[u8]>, Access)>,
    has_all_channels: bool,
    channels: Vec<Box<[u8]>>,
}

impl Selector {
    pub(crate) fn new(has_all_channels: bool) -> Self {
        Self { has_all_channels, ..Self::default() }
    }

    pub(crate) fn unrestricted() -> Self {
        Self { grants: Grants::all(true), has_all_keys: true, ..Self::new(true) }
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.has_all_keys && self.has_all_channels && self.grants.is_everything()
    }

    pub(crate) fn covers_any_script<F: Copy>(&self, table: &Table<F>) -> bool {
        let is_callable = |command: &&Entry<F>| {
            !command.spec.flags.contains(Flags::NOSCRIPT)
                && !matches!(command.action, Action::Container)
        };
        let mut callable = table.entries().iter().filter(is_callable);
        self.has_all_keys
            && self.has_all_channels
            && callable.all(|it| self.grants.allows_whole(it.id))
    }

    pub(crate) fn apply<F: Copy>(&mut self, rule: &[u8], table: &Table<F>) -> Result<(), Problem> {
        match (&*rule.to_ascii_lowercase(), rule) {
            (b"allkeys" | b"~*", _) => (self.has_all_keys, self.keys) = (true, Vec::new()),
            (b"resetkeys", _) => (self.has_all_keys, self.keys) = (false, Vec::new()),
            (b"allchannels" | b"&*", _) => {
                (self.has_all_channels, self.channels) = (true, Vec::new())
            }
            (b"resetchannels", _) => (self.has_all_channels, self.channels) = (false, Vec::new()),
            (b"allcommands", _) => self.grants = Grants::all(true),
            (b"nocommands", _) => self.grants = Grants::all(false),
            (_, [sign @ (b'+' | b'-'), subject @ ..]) => {
                self.grants.apply(*sign == b'+', subject, table)?
            }
            (_, [b'~' | b'%', ..]) if self.has_all_keys => return Err(Problem::AfterAllKeys),
            (_, [b'~', pattern @ ..]) => self.add_keys(pattern, Access::FULL)?,
            (lower, [b'%', rest @ ..]) => {
                let tilde = rest.iter().position(|&byte| byte == b'~').ok_or(Problem::Syntax)?;
                let access = match &lower[1..=tilde] {
                    b"r" => Access { writes: false, ..Access::FULL },
                    b"w" => Access { reads: false, ..Access::FULL },
                    b"rw" | b"wr" => Access::FULL,
                    _ => return Err(Problem::Syntax),
                };
                self.add_keys(&rest[tilde + 1..], access)?;
            }
            (_, [b'&', ..]) if self.has_all_channels => return Err(Problem::AfterAllChannels),
            (_, [b'&', pattern @ ..]) if is_valid_name(pattern) => {
                if !self.channels.iter().any(|known| **known == *pattern) {
                    self.channels.push(pattern.into());
                }
            }
            _ => return Err(Problem::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, pattern: &[u8], access: Access) -> Result<(), Problem> {
        match self.keys.iter_mut().find(|(known, _)| **known == *pattern) {
            _ if !is_valid_name(pattern) => return Err(Problem::Syntax),
            Some((_, known)) if *known != access => *known = Access::FULL,
            Some(_) => {}
            None => self.keys.push((pattern.into(), access)),
        }
        Ok(())
    }

    pub(crate) fn check(
        &self,
        command: CommandId,
        spec: &Spec,
        args: Args<'_>,
    ) -> Result<(), Denial> {
        if !(self.grants.allows(command, args) || spec.flags.contains(Flags::NO_AUTH)) {
            return Err(Denial::Command);
        }
        if !self.has_all_keys {
            self.check_keys(spec, args)?;
        }
        let (mut channels, is_pattern) = match spec.name {
            _ if self.has_all_channels => return Ok(()),
            "publish" | "spublish" => (1..2, false),
            "subscribe" | "ssubscribe" => (1..args.len(), false),
            "psubscribe" => (1..args.len(), true),
            _ => return Ok(()),
        };
        let denied = channels.find(|&position| !self.allows_channel(&args[position], is_pattern));
        denied.map_or(Ok(()), |position| Err(Denial::Channel(position)))
    }

    fn check_keys(&self, spec: &Spec, args: Args<'_>) -> Result<(), Denial> {
        let patterns = |usage| self.keys.iter().filter(move |(_, access)| access.covers(usage));
        for (position, usage) in spec.used_keys(args) {
            if !patterns(usage).any(|(pattern, _)| Pattern::new(pattern).matches(&args[position])) {
                return Err(Denial::Key(position));
            }
        }
        let reads_any = matches!(spec.reach, Reach::Derived(_)) && spec.reaches_everything(args);
        if reads_any && !patterns(KeyUse::ACCESS).any(|(pattern, _)| **pattern == *b"*") {
            return Err(Denial::SortPattern);
        }
        Ok(())
    }

    /// A client's pattern must be one of ours, letter for letter.
    pub(crate) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let allows = |own: &[u8]| {
            if is_pattern { own == name } else { Pattern::new(own).matches_channel(name) }
        };
        self.has_all_channels || self.channels.iter().any(|own| allows(own))
    }

    /// The rules for its commands, its keys and its channels.
    pub fn words(&self) -> [Vec<Vec<u8>>; 3] {
        let key = |(pattern, access): &(Box<[u8]>, Access)| {
            let sign: &[u8] = match access {
                Access { writes: false, .. } => b"%R~",
                Access { reads: false, .. } => b"%W~",
                // `~*` would rule out the other patterns.
                _ if **pattern == *b"*" => b"%RW~",
                _ => b"~",
            };
            [sign, pattern].concat()
        };
        let keys =
            self.has_all_keys.then(|| b"~*".into()).into_iter().chain(self.keys.iter().map(key));
        let channels = self.channels.iter().map(|pattern| [b"&", &**pattern].concat());
        let channels = self.has_all_channels.then(|| b"&*".into()).into_iter().chain(channels);
        [self.grants.words().collect(), keys.collect(), channels.collect()]
    }

    /// The rules that make it, whatever `acl-pubsub-default` says.
    pub(crate) fn rules(&self) -> Vec<Vec<u8>> {
        let [commands, keys, channels] = self.words();
        let reset = Vec::from_iter((!self.has_all_channels).then(|| b"resetchannels".into()));
        [keys, reset, channels, commands].concat()
    }
}
