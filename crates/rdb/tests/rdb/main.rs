//! Inputs that are built by hand from the facts of the format, with none of the crate's own code.
//! What Redis 7.0 can write or load is tested against it, in `integration/`.

mod files;
mod mutation;
mod streams;
mod values;

use std::sync::LazyLock;

use keyspace::{KeyHasher, PackLimits, Packing, Value, ValueRef};

static PACKING: LazyLock<Packing> =
    LazyLock::new(|| Packing::new(PackLimits::default(), KeyHasher::new(1)));

/// Joins anything that is bytes.
#[macro_export]
macro_rules! bytes {
    ($($part:expr),* $(,)?) => { [$(AsRef::<[u8]>::as_ref(&$part)),*].concat() };
}

fn with_checksum(bytes: Vec<u8>) -> Vec<u8> {
    static CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
    bytes![bytes, CRC.checksum(&bytes).to_le_bytes()]
}

/// `body` is a type and a value.
fn payload(body: &[u8], version: u8) -> Vec<u8> {
    with_checksum(bytes![body, [version, 0]])
}

fn file(version: u8, records: &[u8]) -> Vec<u8> {
    with_checksum(bytes![format!("REDIS{version:04}"), records, [0xff]])
}

/// As in `hash a=1 b=2`. A long element is shown as its length.
fn describe(value: &Value) -> String {
    let show = |bytes: &[u8]| match bytes.len() {
        ..=30 => bytes.escape_ascii().to_string(),
        len => format!("<{len}>"),
    };
    let elements: Vec<_> = match value.as_ref() {
        ValueRef::String(string) => vec![show(string)],
        ValueRef::List(list) => list.iter().map(|it| show(&it)).collect(),
        ValueRef::Set(set) => set.iter().map(|it| show(&it)).collect(),
        ValueRef::Hash(hash) => {
            let mut pairs: Vec<_> = hash.iter().map(|it| show(it.0) + "=" + &show(it.1)).collect();
            pairs.sort();
            pairs
        }
        ValueRef::SortedSet(set) => {
            set.iter().map(|it| format!("{}={}", show(&it.0), it.1)).collect()
        }
        ValueRef::Stream(stream) => streams::describe(stream, show),
    };
    format!("{} {}", value.as_ref().kind().name(), elements.join(" "))
}
