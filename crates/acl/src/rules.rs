//! Everything about a user but the name.

use std::fmt::Write;

use commands::{CommandId, Spec, Table};
use resp::Args;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use crate::{Denial, Selector};

/// Each request is checked against every rule, and each new rule against the others.
const RULES_MAX: usize = 16_384;

/// What rules are read against.
pub struct Context<'a, F> {
    pub table: &'a Table<F>,
    /// `acl-pubsub-default allchannels`.
    pub grants_all_channels: bool,
}

/// Displays in Redis's words, where it has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    Unknown,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have \
         any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not \
         have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error("Unmatched parenthesis in acl selector")]
    UnclosedSelector,
    #[error("A user can have at most {RULES_MAX} rules")]
    TooMany,
}

#[derive(Debug)]
pub struct BadRule {
    /// It may be a password.
    pub rule: Vec<u8>,
    pub problem: Problem,
}

/// Says what is wrong, and quotes the rule only if it is surely no password.
impl std::fmt::Display for BadRule {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.problem, &self.rule[..]) {
            (Problem::Unknown, rule @ [b'+' | b'-', ..]) => {
                write!(
                    formatter,
                    "Error in applying operation '{}': {}",
                    rule.escape_ascii(),
                    self.problem
                )
            }
            _ => self.problem.fmt(formatter),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    is_enabled: bool,
    takes_any_password: bool,
    /// Shown as it was set. Payloads are always checked.
    sanitizing: Option<&'static str>,
    /// SHA-256, in lower-case hex.
    passwords: Vec<String>,
    /// At least one.
    selectors: Vec<Selector>,
}

impl Rules {
    /// Of a new user, who can do nothing.
    pub fn new(has_all_channels: bool) -> Self {
        let (sanitizing, passwords, selectors) =
            (None, Vec::new(), vec![Selector::new(has_all_channels)]);
        Self { is_enabled: false, takes_any_password: false, sanitizing, passwords, selectors }
    }

    /// Of `default`, until something else is said.
    pub fn unrestricted() -> Self {
        let selectors = vec![Selector::unrestricted()];
        Self { is_enabled: true, takes_any_password: true, selectors, ..Self::new(false) }
    }

    /// What `requirepass` does.
    pub fn set_only_password(&mut self, password: Option<&[u8]>) {
        (self.takes_any_password, self.passwords) =
            (password.is_none(), Vec::from_iter(password.map(hash)));
    }

    /// A copy with `words` applied. A selector may be spread over several.
    pub fn with<'w, F: Copy>(
        &self,
        words: impl IntoIterator<Item = &'w [u8]>,
        context: &Context<'_, F>,
    ) -> Result<Self, BadRule> {
        let (mut rules, mut words, mut count) =
            (self.clone(), words.into_iter(), self.words().len());
        while let Some(first) = words.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unclosed =
                    || BadRule { rule: first.into(), problem: Problem::UnclosedSelector };
                rule.push(b' ');
                rule.extend(words.next().ok_or_else(unclosed)?);
            }
            count = if rule.eq_ignore_ascii_case(b"reset") { 0 } else { count };
            count += if rule.starts_with(b"(") {
                rule.split(u8::is_ascii_whitespace).count()
            } else {
                1
            };
            let applied =
                if count > RULES_MAX { Err(Problem::TooMany) } else { rules.apply(&rule, context) };
            applied.map_err(|problem| BadRule { rule, problem })?;
        }
        Ok(rules)
    }

    fn apply<F: Copy>(&mut self, rule: &[u8], context: &Context<'_, F>) -> Result<(), Problem> {
        match (&*rule.to_ascii_lowercase(), rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.sanitizing = Some("sanitize-payload"),
            (b"skip-sanitize-payload", _) => self.sanitizing = Some("skip-sanitize-payload"),
            (b"nopass", _) => self.set_only_password(None),
            (b"resetpass", _) => (self.takes_any_password, self.passwords) = (false, Vec::new()),
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => {
                *self = Self {
                    sanitizing: Some("sanitize-payload"),
                    ..Self::new(context.grants_all_channels)
                }
            }
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', hex @ ..]) => self.add_password(checked_hash(hex)?),
            (_, [b'<', password @ ..]) => self.remove_password(&hash(password))?,
            (_, [b'!', hex @ ..]) => self.remove_password(&checked_hash(hex)?)?,
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(context.grants_all_channels);
                let words = resp::split_words(inner).map_err(|_| Problem::Syntax)?;
                words.iter().try_for_each(|rule| selector.apply(rule, context.table))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, context.table)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.takes_any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), Problem> {
        let index = self.passwords.iter().position(|known| known == hash);
        self.passwords.remove(index.ok_or(Problem::NoSuchPassword)?);
        Ok(())
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether a client need not log in to be this user.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.takes_any_password
    }

    /// The time that this takes says nothing about the passwords.
    pub fn admits(&self, password: &[u8]) -> bool {
        let guess = hash(password);
        let matches = self.passwords.iter().map(|known| known.as_bytes().ct_eq(guess.as_bytes()));
        let is_known = matches.fold(Choice::from(0), |any, this| any | this);
        self.is_enabled && (self.takes_any_password || is_known.into())
    }

    /// Whether [`Self::check`] passes every request.
    pub fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::is_unrestricted)
    }

    pub fn check(&self, command: CommandId, spec: &Spec, args: Args<'_>) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in &self.selectors {
            let Err(denial) = selector.check(command, spec, args) else { return Ok(()) };
            closest = closest.max(denial);
        }
        Err(closest)
    }

    /// Whether there is nothing that a script can call and these rules forbid.
    pub fn covers_any_script<F: Copy>(&self, table: &Table<F>) -> bool {
        self.selectors.iter().any(|selector| selector.covers_any_script(table))
    }

    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        [Some(state), self.takes_any_password.then_some("nopass"), self.sanitizing]
            .into_iter()
            .flatten()
            .collect()
    }

    pub fn password_hashes(&self) -> &[String] {
        &self.passwords
    }

    /// The first is the one that rules outside parentheses are about.
    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The rules that make these of a new user's. None has a space.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let flags = self.flags().into_iter().map(Vec::from);
        let passwords = self.passwords.iter().map(|hash| format!("#{hash}").into_bytes());
        let mut words: Vec<_> = flags.chain(passwords).chain(self.selectors[0].rules()).collect();
        for selector in &self.selectors[1..] {
            let inner =
                selector.rules().iter().map(|rule| escape(rule)).collect::<Vec<_>>().join(&b' ');
            words.extend([b"(", &*inner, b")"].concat().split(|&byte| byte == b' ').map(Vec::from));
        }
        words
    }
}

/// Inside a selector, a quote starts a quoted word and a parenthesis may end the selector.
fn escape(rule: &[u8]) -> Vec<u8> {
    if !(rule.iter().any(|byte| b"\"'".contains(byte)) || rule.ends_with(b")")) {
        return rule.into();
    }
    let escaped = rule
        .iter()
        .flat_map(|&byte| b"\"\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    [b'"'].into_iter().chain(escaped).chain([b'"']).collect()
}

fn hash(password: &[u8]) -> String {
    Sha256::digest(password).iter().fold(String::new(), |mut hex, byte| {
        _ = write!(hex, "{byte:02x}");
        hex
    })
}

fn checked_hash(hex: &[u8]) -> Result<String, Problem> {
    let is_valid =
        hex.len() == 64 && hex.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    if is_valid { Ok(String::from_utf8_lossy(hex).into()) } else { Err(Problem::BadHash) }
}
