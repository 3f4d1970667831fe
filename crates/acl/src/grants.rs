//! Which commands a selector allows.

use commands::{Categories, CommandId, Entry, Table};
use resp::Args;

use crate::Problem;

/// Redis's commands that we lack. Rules often name them, and such a rule has nothing to act on.
const ABSENT: &str = "bgrewriteaof debug failover lolwut module|load module|loadex module|unload \
                      pfdebug pfselftest psync replconf restore-asking sync wait";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Grants {
    /// What holds for a command that no rule is about.
    by_default: bool,
    /// By command id, up to the last that a rule is about.
    allowed: Vec<bool>,
    /// Commands that are allowed with one first argument, in lower case.
    first_arguments: Vec<(CommandId, Box<[u8]>)>,
    /// The rules that led here: whether each allows, and its subject. No subject is there twice.
    rules: Vec<(bool, Box<[u8]>)>,
}

impl Grants {
    pub(crate) fn all(allows: bool) -> Self {
        Self { by_default: allows, ..Self::default() }
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.by_default && !self.allowed.contains(&false)
    }

    /// Whatever its arguments.
    #[inline]
    pub(crate) fn allows_whole(&self, command: CommandId) -> bool {
        self.allowed.get(command).copied().unwrap_or(self.by_default)
    }

    #[inline]
    pub(crate) fn allows(&self, command: CommandId, args: Args<'_>) -> bool {
        self.allows_whole(command)
            || self.first_arguments.iter().any(|(id, word)| {
                *id == command && args.get(1).is_some_and(|first| first.eq_ignore_ascii_case(word))
            })
    }

    /// `subject` is what follows the `+` or `-` of a rule.
    pub(crate) fn apply<F: Copy>(
        &mut self,
        allows: bool,
        subject: &[u8],
        table: &Table<F>,
    ) -> Result<(), Problem> {
        let subject = subject.to_ascii_lowercase();
        if subject == b"@all" {
            *self = Self::all(allows);
            return Ok(());
        }
        if let Some(name) = subject.strip_prefix(b"@") {
            let name = String::from_utf8_lossy(name).to_ascii_uppercase();
            let category = Categories::from_name(&name).ok_or(Problem::Unknown)?;
            let members =
                table.entries().iter().filter(|it| it.spec.categories().contains(category));
            members.for_each(|command| self.set(command, allows));
        } else if let Some(command) = table.get(&subject) {
            self.set(command, allows);
        } else if !ABSENT.split(' ').any(|name| names_or_starts(&subject, name)) {
            self.allow_first_argument(allows, &subject, table)?;
        }
        self.rules.retain(|(_, earlier)| **earlier != *subject);
        self.rules.push((allows, subject.into()));
        Ok(())
    }

    fn allow_first_argument<F: Copy>(
        &mut self,
        allows: bool,
        subject: &[u8],
        table: &Table<F>,
    ) -> Result<(), Problem> {
        let bar = subject.iter().rposition(|&byte| byte == b'|').filter(|_| allows);
        let (name, word) =
            bar.map(|bar| (&subject[..bar], &subject[bar + 1..])).ok_or(Problem::Unknown)?;
        match table.get(name).ok_or(Problem::Unknown)? {
            command if command.is_subcommand() => Err(Problem::FirstArgumentOfSubcommand),
            _ if word.is_empty() || !crate::is_valid_name(word) => Err(Problem::Syntax),
            command if !command.subcommands.is_empty() => Err(Problem::Unknown),
            command => {
                self.first_arguments.retain(|(id, other)| *id != command.id || **other != *word);
                self.first_arguments.push((command.id, word.into()));
                Ok(())
            }
        }
    }

    fn set<F>(&mut self, command: &Entry<F>, allows: bool) {
        for &id in std::iter::once(&command.id).chain(&command.subcommands) {
            self.allowed.resize(self.allowed.len().max(id + 1), self.by_default);
            self.allowed[id] = allows;
        }
        self.first_arguments.retain(|(id, _)| *id != command.id);
    }

    pub(crate) fn words(&self) -> impl Iterator<Item = Vec<u8>> {
        let rules = self.rules.iter().map(|(allows, subject)| (*allows, &**subject));
        let all = std::iter::once((self.by_default, &b"@all"[..])).chain(rules);
        all.map(|(allows, subject)| [if allows { b"+" } else { b"-" }, subject].concat())
    }
}

/// `CLUSTER` has a row but no subcommands, so those are absent too.
fn names_or_starts(subject: &[u8], name: &str) -> bool {
    let word = |rest: &[u8]| rest.strip_prefix(b"|").is_some_and(crate::is_valid_name);
    subject.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.is_empty() || word(rest))
        || subject.strip_prefix(b"cluster").is_some_and(word)
}
