//! The command table: every row, by name.

use hashbrown::HashTable;
use resp::Args;

use crate::families::FAMILIES;
use crate::{Arity, CommandError, Family, Flags, Group, Handler, Spec};

/// A row's position in the table, which is also its place in the statistics.
pub type CommandId = usize;

/// `F` is the type of the handlers that the front supplies, for commands about the connection or
/// the server.
#[derive(Clone, Copy)]
pub enum Action<F> {
    Data(Handler),
    Front(F),
    /// Lists the subcommands of a container. The table adds this row to each one.
    Help(CommandId),
    /// Only its subcommands can run.
    Container,
}

pub struct Entry<F> {
    pub id: CommandId,
    pub spec: Spec,
    pub group: Group,
    pub action: Action<F>,
    pub subcommands: Vec<CommandId>,
}

impl<F> Entry<F> {
    /// The name without its container's.
    pub fn word(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }

    pub fn is_subcommand(&self) -> bool {
        self.spec.name.contains('|')
    }
}

/// A request that names no command, or has the wrong number of arguments for the one it names.
pub struct Rejection {
    pub command: Option<CommandId>,
    pub error: CommandError,
}

pub struct Table<F> {
    entries: Vec<Entry<F>>,
    /// The top-level commands.
    by_name: HashTable<(Digest, CommandId)>,
}

impl<F: Copy> Table<F> {
    /// The data commands, and the front's.
    pub fn new(front: &[Family<F>]) -> Self {
        let mut table = Self { entries: Vec::new(), by_name: HashTable::new() };
        FAMILIES.iter().for_each(|family| table.add_family(family, Action::Data));
        front.iter().for_each(|family| table.add_family(family, Action::Front));
        table
    }

    /// Every command and subcommand, by [`CommandId`].
    pub fn entries(&self) -> &[Entry<F>] {
        &self.entries
    }

    /// Finds `name` or `container|name`, in any letter case.
    pub fn get(&self, name: &[u8]) -> Option<&Entry<F>> {
        let mut words = name.splitn(2, |&byte| byte == b'|');
        let command = self.top_level(words.next()?)?;
        words.next().map_or(Some(command), |word| self.subcommand(command, word))
    }

    /// Finds the command that a request calls, and checks its arity.
    #[inline]
    pub fn resolve(&self, args: Args<'_>) -> Result<&Entry<F>, Rejection> {
        let unknown = |error| Rejection { command: None, error };
        let command = self.top_level(&args[0]);
        let mut command = command.ok_or_else(|| unknown(CommandError::unknown_command(args)))?;
        if !command.subcommands.is_empty() && args.len() > 1 {
            let subcommand = self.subcommand(command, &args[1]);
            command = subcommand.ok_or_else(|| unknown(CommandError::unknown_subcommand(args)))?;
        }
        if !command.spec.arity.allows(args.len()) {
            let error = CommandError::wrong_arity(command.spec.name);
            return Err(Rejection { command: Some(command.id), error });
        }
        Ok(command)
    }

    #[inline]
    fn top_level(&self, name: &[u8]) -> Option<&Entry<F>> {
        let digest = Digest::of(name);
        let matches = |&(known, id): &(Digest, CommandId)| {
            let spelling = self.entries[id].spec.name.as_bytes();
            known == digest && (digest.is_exact() || spelling.eq_ignore_ascii_case(name))
        };
        self.by_name.find(digest.hash(), matches).map(|&(_, id)| &self.entries[id])
    }

    fn subcommand(&self, container: &Entry<F>, word: &[u8]) -> Option<&Entry<F>> {
        let mut subcommands = container.subcommands.iter().map(|&id| &self.entries[id]);
        subcommands.find(|subcommand| subcommand.word().as_bytes().eq_ignore_ascii_case(word))
    }

    fn add_family<H: Copy>(&mut self, family: &Family<H>, action: fn(H) -> Action<F>) {
        for row in family.rows {
            let spec = Spec { categories: row.spec.categories | family.categories, ..row.spec };
            if let Some((container, _)) = spec.name.split_once('|') {
                self.ensure_container(container, family);
            }
            self.add(spec, family.group, action(row.handler));
        }
    }

    fn ensure_container<H>(&mut self, name: &'static str, family: &Family<H>) {
        let container = match self.top_level(name.as_bytes()) {
            Some(container) if !container.subcommands.is_empty() => return,
            Some(container) => container.id,
            None => {
                let spec =
                    Spec { summary: "Groups subcommands.", ..Spec::new(name, Arity::AtLeast(2)) };
                self.add(spec, family.group, Action::Container)
            }
        };
        let help = Spec {
            flags: Flags::LOADING | Flags::STALE,
            categories: family.categories,
            summary: "Lists the subcommands.",
            ..Spec::new(format!("{name}|help").leak(), Arity::Exactly(2))
        };
        self.add(help, family.group, Action::Help(container));
    }

    fn add(&mut self, spec: Spec, group: Group, action: Action<F>) -> CommandId {
        let (id, name) = (self.entries.len(), spec.name.as_bytes());
        assert!(self.get(name).is_none(), "{} has two rows", spec.name);
        match spec.name.split_once('|').and_then(|(container, _)| self.get(container.as_bytes())) {
            Some(&Entry { id: container, .. }) => self.entries[container].subcommands.push(id),
            None => {
                let digest = Digest::of(name);
                self.by_name.insert_unique(digest.hash(), (digest, id), |(other, _)| other.hash());
            }
        }
        self.entries.push(Entry { id, spec, group, action, subcommands: Vec::new() });
        id
    }
}

/// The length of a name, and its first and last few bytes with their letters in lower case.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Digest {
    len: usize,
    ends: u64,
}

impl Digest {
    #[inline]
    fn of(name: &[u8]) -> Self {
        let ends = match (name.first_chunk().zip(name.last_chunk()), name) {
            (Some((first, last)), _) => {
                u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << 32
            }
            (None, &[first, second, third]) => u32::from_le_bytes([first, second, third, 0]).into(),
            (None, _) => name.iter().fold(0, |ends, &byte| ends << 8 | u64::from(byte)),
        };
        Self {
            len: name.len(),
            ends: u64::from_le_bytes(ends.to_le_bytes().map(|it| it.to_ascii_lowercase())),
        }
    }

    /// Whether it has every byte of the name.
    #[inline]
    fn is_exact(self) -> bool {
        self.len <= size_of::<u64>()
    }

    /// Clients cannot add names, so they gain nothing from collisions.
    #[inline]
    fn hash(self) -> u64 {
        let mixed = (self.ends ^ self.len as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mixed ^ mixed >> 32
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::TestShard;

    #[test]
    fn names_match_in_any_case() {
        let mut shard = TestShard::new();
        shard.expect("sEt k v", "OK");
        shard.expect("Object ENCODING k", "embstr");
        shard.expect("IncrByFloat n 1.5", "1.5");
        for near_miss in ["", "se", "sett", "incrXXXloat", "sort\x7fro"] {
            assert!(shard.call(&format!("'{near_miss}' k v")).starts_with("ERR unknown command"));
        }
    }

    #[test]
    fn a_rejection_quotes_the_request() {
        let mut shard = TestShard::new();
        shard.expect("nope a b", "ERR unknown command 'nope', with args beginning with: 'a' 'b' ");
        shard.expect("object nope", "ERR unknown subcommand 'nope'. Try OBJECT HELP.");
        shard.expect("object", "ERR wrong number of arguments for 'object' command");
        shard.expect("OBJECT freq", "ERR wrong number of arguments for 'object|freq' command");
        shard.expect(
            "object|freq k",
            "ERR unknown command 'object|freq', with args beginning with: 'k' ",
        );
    }
}
