//! The records that the server keeps for itself, in [`Space::LEDGER`]. All of them are always in
//! memory too, so they are read only at the start and for a snapshot.

use std::collections::{BTreeMap, BTreeSet};

use keyspace::stored::Space;
use keyspace::{Depth, Stored, Value, Want};

use super::{Table, Tables};
use crate::error::Result;

/// Records by name.
pub type Ledger = BTreeMap<Box<[u8]>, Vec<u8>>;

impl Tables {
    /// Nothing may be flushed meanwhile.
    pub(crate) fn ledger(&self) -> Result<Ledger> {
        let (space, mut names) = (Space::LEDGER, BTreeSet::<Box<[u8]>>::new());
        for run in self.recovering.read().iter() {
            names.extend(run.ledger_names().map(Box::from));
        }
        self.index.scan(Table::keys(space), 0, |_, entry| {
            for record in self.decode_records(entry)? {
                names.insert(self.values.read(space, &record.name)?.into());
            }
            Ok(true)
        })?;
        let mut ledger = Ledger::new();
        for key in names {
            let want = Want { space, key, depth: Depth::Value };
            if let Some(Stored { value: Some(Value::String(record)), .. }) = self.find(&want)? {
                ledger.insert(want.key, record);
            }
        }
        Ok(ledger)
    }
}
