//! Libraries of functions are data: they are saved with the keys. With NDS each is a record of the
//! ledger, written in the same frame as the command that changed it.

use std::sync::Arc;

use nds::Ledger;
use script::{Engine, Libraries, Library};
use shard::Held;

use super::{Scripts, log};

const PREFIX: &[u8] = b"library:";

impl Scripts {
    /// The caller holds every shard, and with NDS has claimed every key.
    pub(crate) fn replace_libraries(&self, held: &mut Held<'_>, new: Libraries) {
        let (new, first) = (Arc::new(new), &mut held.keyspaces()[0]);
        let old = self.libraries.swap(new.clone());
        let record = |name: &str| [PREFIX, name.as_bytes()].concat();
        // All of these go first, because a function may have moved to another library.
        for library in old.iter().filter(|it| is_missing(it, &new)) {
            first.feed(&[b"FUNCTION", b"DELETE", library.name.as_bytes()]);
            first.write_ledger(&record(&library.name), None);
        }
        for library in new.iter().filter(|it| is_missing(it, &old)) {
            first.feed(&[b"FUNCTION", b"LOAD", &library.code]);
            first.write_ledger(&record(&library.name), Some(&library.code));
        }
        first.count_change();
        self.each_engine(held, |engine| engine.retain_libraries(&new));
    }

    /// Call this before any script runs, on a large stack.
    pub(crate) fn recover_libraries(&self, ledger: &Ledger) -> Result<(), String> {
        let codes = stored_libraries(ledger);
        self.libraries
            .store(Arc::new(self.with_engine(0, |engine| load_libraries(engine, codes))?));
        Ok(())
    }
}

fn is_missing(library: &Library, others: &Libraries) -> bool {
    others.get(library.name.as_bytes()).is_none_or(|other| other.code != library.code)
}

/// The code of each.
pub(crate) fn stored_libraries(ledger: &Ledger) -> impl Iterator<Item = &[u8]> {
    ledger.iter().filter(|(name, _)| name.starts_with(PREFIX)).map(|(_, code)| &code[..])
}

/// For libraries that a server has accepted before, so there is no time limit. It needs a large stack.
pub(crate) fn load_libraries<'a>(
    engine: &mut Engine,
    mut codes: impl Iterator<Item = &'a [u8]>,
) -> Result<Libraries, String> {
    let mut libraries = Libraries::default();
    let loaded =
        codes.try_for_each(|code| libraries.insert(engine.load(code, None, &mut log)?, false));
    loaded.map_err(|error| {
        format!("a function library does not load: {}", error.text.escape_ascii())
    })?;
    Ok(libraries)
}
