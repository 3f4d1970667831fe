//! Where SORT's order is undefined: among equal weights under ALPHA, which compares only up to the
//! first NUL, and throughout a set under a `BY` that has no `*`. Numeric weights never tie, because
//! the element decides.

use ringkeep_integration::{Command, Value};

use crate::differential::inspect::Inspect;

#[derive(Default)]
pub struct Sort {
    key: Vec<u8>,
    by: Option<Vec<u8>>,
    gets: Vec<Vec<u8>>,
    destination: Option<Vec<u8>>,
    offset: usize,
    alpha: bool,
    descending: bool,
    unsorted: bool,
}

impl Sort {
    /// `None` for a command that Redis refuses.
    pub fn parse(command: &Command) -> Option<Self> {
        let mut sort = Self { key: command.get(1)?.clone(), ..Self::default() };
        let mut indexes = 2..command.len();
        while let Some(at) = indexes.next() {
            let mut operand = || Some(command[indexes.next()?].clone());
            match command.keyword(at).as_str() {
                "ASC" => sort.descending = false,
                "DESC" => sort.descending = true,
                "ALPHA" => sort.alpha = true,
                "GET" => sort.gets.push(operand()?),
                "STORE" if command.name() == "SORT" => sort.destination = Some(operand()?),
                "BY" => sort.unsorted |= !sort.by.insert(operand()?).contains(&b'*'),
                "LIMIT" => {
                    sort.offset = command.integer(indexes.next()?)?.max(0) as usize;
                    command.integer(indexes.next()?)?;
                }
                _ => return None,
            }
        }
        Some(sort)
    }

    pub fn is_numeric(&self) -> bool {
        !self.alpha && !self.unsorted
    }

    pub fn reads_other_keys(&self) -> bool {
        self.by.iter().chain(&self.gets).any(|pattern| pattern.contains(&b'*'))
    }

    pub fn may_show_ties(&self) -> bool {
        self.destination.is_none() && !self.is_numeric()
    }

    /// An unsorted set is no such case: Redis sorts it before storing it.
    pub fn destination_in_undefined_order(self) -> Option<Vec<u8>> {
        self.destination.filter(|_| self.by.is_some() && self.alpha && !self.unsorted)
    }

    /// The key's type, and every row of the result with its weight in front.
    pub(super) fn probes(&self) -> Vec<Command> {
        let by = if self.unsorted { Some(&b"nosort"[..]) } else { self.by.as_deref() };
        let direction = if self.descending { "DESC" } else { "ASC" };
        let mut rows = Command::from("SORT_RO").arg(&self.key).args(["ALPHA", direction]);
        rows = match by {
            Some(pattern) => rows.arg("BY").arg(pattern).arg("GET").arg(pattern),
            None => rows.args(["GET", "#"]),
        };
        if self.gets.is_empty() {
            rows = rows.args(["GET", "#"]);
        }
        for pattern in &self.gets {
            rows = rows.arg("GET").arg(pattern);
        }
        vec![Command::from("TYPE").arg(&self.key), rows]
    }

    /// Whether each row of `actual` is an unused one with the weight that belongs in its place.
    pub(super) fn allows(&self, actual: &Value, probes: &[Value]) -> bool {
        if self.unsorted && probes[0].bytes() != b"set" {
            return false;
        }
        let width = self.gets.len().max(1);
        let rows: Vec<_> = probes[1].items().chunks(1 + width).collect();
        let mut unused = rows.clone();
        actual.items().chunks(width).zip(rows.iter().skip(self.offset)).all(|(row, place)| {
            let fits = |other: &&[Value]| weight(other) == weight(place) && other[1..] == *row;
            unused.iter().position(fits).map(|index| unused.remove(index)).is_some()
        })
    }
}

/// Redis compares weights as C strings.
fn weight(row: &[Value]) -> Option<&[u8]> {
    row[0].as_bytes()?.split(|&byte| byte == 0).next()
}
