//! What is known without reading the tables. It is a short text, replaced whole at each checkpoint.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::str::{FromStr, SplitAsciiWhitespace};

use keyspace::stored::{Effect, Space, Spaces, Totals};

use crate::error::{At, Error, Result};
use crate::sync_directory;

pub(crate) const FORMAT: u64 = 1;
pub(crate) const FILE: &str = "manifest";

/// Which space each database is, and how many keys it has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Catalog {
    pub spaces: Spaces,
    pub totals: BTreeMap<Space, Totals>,
}

impl Catalog {
    pub fn apply(&mut self, effect: Effect<'_>) {
        match effect {
            Effect::Count(space, difference) => {
                *self.totals.entry(space).or_default() += difference
            }
            Effect::Rearrange(rearrangement) => self.spaces.apply(rearrangement),
            Effect::Key(..) => {}
        }
    }

    /// Call this after whole frames, because one shard logs a flush for all of them.
    pub fn forget_flushed(&mut self) {
        self.totals.retain(|&space, it| it.keys != 0 && self.spaces.db_of(space).is_some());
    }

    /// The spaces that have keys, in their order.
    pub fn databases(&self) -> impl Iterator<Item = (usize, Space, Totals)> {
        let totals = self.totals.iter();
        totals.filter_map(|(&space, &totals)| Some((self.spaces.db_of(space)?, space, totals)))
    }
}

/// The bytes of a space that are in use. A crash can leave them off, until the next sweep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Footprint {
    pub pages: u64,
    pub values: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub seed: u64,
    /// The tables have every frame up to this position.
    pub checkpoint: u64,
    /// The journal is known to have reached this position, so less of it is damage.
    pub journal_end: u64,
    /// The number of sled's directory.
    pub index: u64,
    /// As of the checkpoint.
    pub catalog: Catalog,
    pub footprints: BTreeMap<Space, Footprint>,
}

impl Manifest {
    pub fn read(directory: &Path) -> Result<Option<Self>> {
        let path = directory.join(FILE);
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.at(&path)?,
        };
        // The first line is all that every version has in common.
        let version = text.lines().next().and_then(|line| line.strip_prefix("ringkeep-nds "));
        if let Some(version) = version.and_then(|it| it.parse().ok()).filter(|&it| it > FORMAT) {
            return Err(Error::NewerFormat { path, version });
        }
        let body = text.rfind("crc32 ").map(|end| &text[..end]).filter(|body| sealed(body) == text);
        let body = body.ok_or_else(|| Error::damaged(&path, "its checksum is wrong"))?;
        Self::parse(body).map(Some).ok_or_else(|| Error::damaged(&path, "a line is not understood"))
    }

    pub fn write(&self, directory: &Path) -> Result<()> {
        let (draft, path) = (directory.join("manifest.new"), directory.join(FILE));
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(sealed(&self.body()).as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, &path)?;
            sync_directory(directory)
        };
        write().at(&path)
    }

    fn body(&self) -> String {
        let Self { seed, checkpoint, journal_end, index, catalog, footprints } = self;
        let Spaces { flushes, floor, rearranged } = &catalog.spaces;
        let mut text = format!(
            "ringkeep-nds {FORMAT}\nseed {seed}\ncheckpoint {checkpoint}\n\
             journal-end {journal_end}\nindex {index}\nflushes {flushes} {floor}\n"
        );
        rearranged.iter().for_each(|space| _ = writeln!(text, "database {}", space.0));
        for (space, Totals { keys, keys_with_deadline, deadline_sum }) in &catalog.totals {
            _ = writeln!(text, "keys {} {keys} {keys_with_deadline} {deadline_sum}", space.0);
        }
        for (space, Footprint { pages, values }) in footprints {
            _ = writeln!(text, "bytes {} {pages} {values}", space.0);
        }
        text
    }

    fn parse(body: &str) -> Option<Self> {
        fn next<T: FromStr>(words: &mut SplitAsciiWhitespace<'_>) -> Option<T> {
            words.next()?.parse().ok()
        }
        let mut manifest = Self::default();
        let Catalog { spaces, totals } = &mut manifest.catalog;
        for line in body.lines().skip(1) {
            let words = &mut line.split_ascii_whitespace();
            match (words.next()?, next(words)?) {
                ("seed", seed) => manifest.seed = seed,
                ("checkpoint", position) => manifest.checkpoint = position,
                ("journal-end", position) => manifest.journal_end = position,
                ("index", number) => manifest.index = number,
                ("flushes", count) => (spaces.flushes, spaces.floor) = (count, next(words)?),
                ("database", space) => spaces.rearranged.push(Space(space)),
                ("keys", space) => {
                    let (keys, keys_with_deadline) = (next(words)?, next(words)?);
                    let counted = Totals { keys, keys_with_deadline, deadline_sum: next(words)? };
                    totals.insert(Space(space), counted);
                }
                ("bytes", space) => {
                    let footprint = Footprint { pages: next(words)?, values: next(words)? };
                    manifest.footprints.insert(Space(space), footprint);
                }
                _ => return None,
            }
        }
        Some(manifest)
    }
}

fn sealed(body: &str) -> String {
    format!("{body}crc32 {:08x}\n", crc32fast::hash(body.as_bytes()))
}
