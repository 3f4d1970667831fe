//! What comes from disk, or from `RESTORE`. The targets supply the checksums, which no fuzzer would guess.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use keyspace::stored::{Effect, Effects, KeyEffect, Log, decode_image, encode_image};
use keyspace::{KeyHasher, Kind, PackLimits, Packing, Settings, UnixMillis, ValueRef};
use nds::{Cut, Options, Seal, Store};
use rdb::{Compression, Item, Reader};

const SEED: u64 = 1;
const FRAME_MAGIC: &[u8] = b"RKJF";

/// Small, so that short inputs reach the large forms too.
pub const PACK_LIMITS: PackLimits = PackLimits {
    hash_entries: 4,
    hash_value_bytes: 16,
    set_integers: 4,
    sorted_set_entries: 4,
    sorted_set_value_bytes: 16,
    stream_node_entries: 3,
    stream_node_bytes: 200,
};

fn packing() -> Packing {
    Packing::new(PACK_LIMITS, KeyHasher::new(SEED))
}

/// A value that was accepted must be able to go to disk and to a replica.
pub fn check_value(value: ValueRef<'_>) {
    let mut image = Vec::new();
    encode_image(value, &mut image);
    let decoded = decode_image(value.kind(), image, &[], &packing()).expect("our own image");
    let payload = rdb::dump(value, Compression::Lzf);
    let restored = rdb::restore(&payload, &packing(), usize::MAX).expect("our own payload");
    assert_eq!([size(decoded.as_ref()), size(restored.as_ref())], [size(value); 2]);
}

fn size(value: ValueRef<'_>) -> usize {
    match value {
        ValueRef::String(string) => string.len(),
        ValueRef::List(list) => list.iter().count(),
        ValueRef::Hash(hash) => hash.iter().count(),
        ValueRef::Set(set) => set.iter().count(),
        ValueRef::SortedSet(set) => set.iter().count(),
        ValueRef::Stream(stream) => stream.iter().count(),
    }
}

pub fn rdb_file(input: &[u8]) {
    for item in Reader::new(input, packing()).into_iter().flatten() {
        match item {
            Ok(Item::Key { value, .. }) => check_value(value.as_ref()),
            Ok(_) => {}
            Err(error) => assert!(error.offset <= input.len() as u64, "{error}"),
        }
    }
}

pub fn payload(input: &[u8]) {
    static CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);
    let mut payload = [input, &12u16.to_le_bytes()].concat();
    payload.extend(CRC.checksum(&payload).to_le_bytes());
    _ = rdb::restore_libraries(&payload, 1 << 20);
    if let Ok(value) = rdb::restore(&payload, &packing(), 1 << 20) {
        check_value(value.as_ref());
    }
}

/// The input is the body of a frame. Each edit is tried on the last value that was put.
pub fn effects(input: &[u8]) {
    let effects: Vec<_> = Effects::new(input).flatten().collect();
    let (mut log, mut base) = (Log::default(), (Kind::String, &[][..]));
    for &effect in &effects {
        log.push(effect);
        let changes = match effect {
            Effect::Key(.., KeyEffect::Put { kind, image, .. }) => {
                base = (kind, image);
                &[]
            }
            Effect::Key(.., KeyEffect::Edit { changes, .. }) if !may_pad_far(changes) => changes,
            _ => continue,
        };
        if let Ok(value) = decode_image(base.0, base.1.into(), changes, &packing()) {
            encode_image(value.as_ref(), &mut Vec::new());
        }
    }
    assert_eq!(Effects::new(&log.into_bytes()).flatten().collect::<Vec<_>>(), effects);
}

/// A write at an offset of gigabytes is valid.
fn may_pad_far(changes: &[u8]) -> bool {
    changes.windows(4).any(|it| it[0] & 0x7f == 1 && it[1..].iter().all(|&byte| byte >= 0x80))
}

/// The input is the bodies of frames, between marks. Its first two bytes may say where the file is damaged.
/// A store that opens on it must flush it, or say why not.
pub fn journal(input: &[u8]) {
    let [low, high, bodies @ ..] = input else { return };
    if may_pad_far(bodies) {
        return;
    }
    let (mut file, mut rest) = (Vec::new(), bodies);
    for position in 1.. {
        let end = rest.windows(FRAME_MAGIC.len()).position(|it| it == FRAME_MAGIC);
        file.extend(frame(position, &rest[..end.unwrap_or(rest.len())]));
        let Some(end) = end else { break };
        rest = &rest[end + FRAME_MAGIC.len()..];
    }
    file.get_mut(usize::from(u16::from_le_bytes([*low, *high])))
        .into_iter()
        .for_each(|byte| *byte ^= 4);

    let dir = tempfile::tempdir().unwrap();
    let settings = Settings { packing: PACK_LIMITS, ..Settings::default() };
    let options = Options { seed: SEED, reader_threads: 1, settings, journal_bytes_max: u64::MAX };
    drop(Store::open(dir.path(), &options).unwrap());
    fs::write(dir.path().join(format!("nds/journal/{:016}.journal", 1)), file).unwrap();
    let Ok(store) = Store::open(dir.path(), &options) else { return };
    let (sender, mut receiver) = tokio::sync::oneshot::channel();
    let seal = Seal::Export(sender);
    store.append(Cut { number: 1, time: UnixMillis(0), logs: Vec::new(), is_awaited: true, seal });
    while !store.is_failing() {
        if let Ok(export) = receiver.try_recv() {
            _ = export
                .and_then(|export| export.for_each(|mut key| export.value_of(&mut key).map(drop)));
            return;
        }
        sleep(Duration::from_micros(200));
    }
}

/// As in docs/nds-format.md.
fn frame(position: u64, body: &[u8]) -> Vec<u8> {
    let mut header = FRAME_MAGIC.to_vec();
    header.extend([position, position - 1, 0, body.len() as u64].map(u64::to_le_bytes).concat());
    header.extend(crc32fast::hash(body).to_le_bytes());
    let check = crc32fast::hash(&[&SEED.to_le_bytes(), &header[..]].concat());
    [&header, &check.to_le_bytes()[..], body].concat()
}
