//! Every encoding of a value, and every way in which one can be wrong.

use ringkeep_rdb::restore;

use crate::{PACKING, bytes, describe, payload};

pub fn string(content: impl AsRef<[u8]>) -> Vec<u8> {
    match content.as_ref().len() {
        len @ ..64 => bytes![[len as u8], content],
        len => bytes![[0x80], (len as u32).to_be_bytes(), content],
    }
}

/// Each entry is an encoding and its data.
fn ziplist(entries: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut last) = (Vec::new(), 0);
    for entry in entries {
        let previous = body.len() - last;
        last = body.len();
        body.extend(match previous {
            ..254 => bytes![[previous as u8], entry],
            _ => bytes![[254], (previous as u32).to_le_bytes(), entry],
        });
    }
    let [size, last] = [body.len() + 11, last + 10].map(|it| (it as u32).to_le_bytes());
    bytes![size, last, [entries.len() as u8, 0], body, [0xff]]
}

/// Each entry is an encoding, its data and its back link.
pub fn listpack(entries: &[&[u8]]) -> Vec<u8> {
    let body = entries.concat();
    bytes![(body.len() as u32 + 7).to_le_bytes(), [entries.len() as u8, 0], body, [0xff]]
}

fn packed(kind: u8, blob: impl AsRef<[u8]>) -> Vec<u8> {
    bytes![[kind], string(blob)]
}

fn patched(mut blob: Vec<u8>, offset: usize, patch: &[u8]) -> Vec<u8> {
    blob[offset..][..patch.len()].copy_from_slice(patch);
    blob
}

/// A type and a value, with its description.
pub fn samples() -> Vec<(Vec<u8>, &'static str)> {
    let zip_integers = ziplist(&[
        b"\xf1",
        b"\xfd",
        b"\xfe\x80",
        b"\xc0\x00\x80",
        b"\xf0\x00\x00\x80",
        b"\xf0\xff\xff\x7f",
        b"\xd0\x00\x00\x00\x80",
        b"\xe0\xff\xff\xff\xff\xff\xff\xff\x7f",
    ]);
    let zip_strings = ziplist(&[
        b"\x00",
        &bytes![b"\x41\x2c", [b'x'; 300]],
        &bytes![b"\x80\x00\x00\x01\x90", [b'y'; 400]],
        b"\x01z",
    ]);
    let zip_pairs = ziplist(&[b"\x01a", b"\x031.5", b"\xf8", b"\xfe\x20", b"\x01c", b"\x03inf"]);
    let pack_integers = listpack(&[
        b"\x7f\x01",
        b"\xcf\xff\x02",
        b"\xd0\x00\x02",
        b"\xf1\x00\x80\x03",
        b"\xf2\x00\x00\x80\x04",
        b"\xf3\x00\x00\x00\x80\x05",
        b"\xf4\x00\x00\x00\x00\x00\x00\x00\x80\x09",
    ]);
    let pack_pairs = listpack(&[b"\x81a\x02", b"\x831.5\x04", b"\x07\x01", b"\x20\x01"]);
    let long_field = bytes![b"\xfe\x2c\x01\x00\x00", [b'f'; 300], b"\xfd\x00", [b'v'; 253]];
    vec![
        (bytes![b"\x00\x02hi"], "string hi"),
        (bytes![b"\x00\x40\x02hi"], "string hi"),
        (bytes![b"\x00\x81", 2u64.to_be_bytes(), b"hi"], "string hi"),
        (bytes![b"\x00\xc0\xff"], "string -1"),
        (bytes![b"\x00\xc1\x39\x30"], "string 12345"),
        (bytes![b"\x00\xc2\x00\x00\x00\x80"], "string -2147483648"),
        (bytes![b"\x00\xc3\x06\x0c\x01ab\xe0\x01\x01"], "string abababababab"),
        (bytes![b"\x01\x03\x01a\xc0\x07\x01a"], "list a 7 a"),
        (bytes![b"\x02\x02\x01a\xc0\x07"], "set a 7"),
        (bytes![b"\x03\x03\x01a\x041e-1\x01b\xfe\x01c\xff"], "zset c=-inf a=0.1 b=inf"),
        (bytes![b"\x04\x02\x01a\x011\x01b\x00"], "hash a=1 b="),
        (bytes![b"\x05\x01\x01a", 2.5f64.to_le_bytes()], "zset a=2.5"),
        (packed(9, b"\x02\x01a\x02\x03hi...\x01b\x00\x00\xff"), "hash a=hi b="),
        (packed(9, bytes![[254], long_field, [0xff]]), "hash <300>=<253>"),
        (
            packed(10, zip_integers),
            "list 0 12 -128 -32768 -8388608 8388607 -2147483648 9223372036854775807",
        ),
        (packed(10, &zip_strings), "list  <300> <400> z"),
        // The count is left open, and a short size is written in the long form.
        (packed(10, b"\x13\0\0\0\x0c\0\0\0\xff\xff\0\xf2\xfe\x02\0\0\0\xf3\xff"), "list 1 2"),
        (packed(11, b"\x02\0\0\0\x02\0\0\0\xff\xff\x05\x00"), "set -1 5"),
        (packed(11, b"\x04\0\0\0\x01\0\0\0\0\0\x01\0"), "set 65536"),
        (
            packed(11, bytes![b"\x08\0\0\0\x01\0\0\0", (-1i64 << 40).to_le_bytes()]),
            "set -1099511627776",
        ),
        (packed(12, &zip_pairs), "zset a=1.5 7=32 c=inf"),
        (packed(13, &zip_pairs), "hash 7=32 a=1.5 c=inf"),
        (
            bytes![[14, 3], string(&zip_pairs), string(ziplist(&[])), string(&zip_strings)],
            "list a 1.5 7 32 c inf  <300> <400> z",
        ),
        (packed(16, &pack_pairs), "hash 7=32 a=1.5"),
        (packed(17, &pack_pairs), "zset a=1.5 7=32"),
        (
            bytes![
                [18, 3, 1],
                string("plain"),
                [2],
                string(listpack(&[])),
                [2],
                string(pack_integers)
            ],
            "list plain 127 4095 -4096 -32768 -8388608 -2147483648 -9223372036854775808",
        ),
        (packed(20, &pack_pairs), "set a 1.5 7 32"),
        (packed(20, patched(pack_pairs, 4, b"\xff\xff")), "set a 1.5 7 32"),
        (packed(20, listpack(&[&bytes![b"\xe0\x7e", [b'x'; 126], b"\x01\x80"]])), "set <126>"),
    ]
}

/// The value, or the error.
fn outcome(payload: &[u8], expansion_max: usize) -> String {
    restore(payload, &PACKING, expansion_max).map_or_else(|it| it.to_string(), |it| describe(&it))
}

#[track_caller]
pub fn expect(body: impl AsRef<[u8]>, expected: &str) {
    let body = body.as_ref();
    assert_eq!(outcome(&payload(body, 12), usize::MAX), expected, "{}", body.escape_ascii());
}

#[test]
fn reads_every_encoding() {
    samples().into_iter().for_each(|(body, expected)| expect(body, expected));
}

#[test]
fn reads_both_back_links_of_the_size_that_has_two() {
    let entry = bytes![[0xf0], 16_378u32.to_le_bytes(), [b'x'; 16_378]];
    for link in [&b"\x00\xff\xff"[..], b"\x7f\xff"] {
        expect(packed(20, listpack(&[&bytes![entry, link]])), "set <16378>");
    }
    expect(packed(20, listpack(&[b"\x07\x00\x81"])), "a listpack is damaged");
}

#[test]
fn refuses_a_value_that_is_cut_short_or_goes_on() {
    for (body, _) in samples() {
        (0..body.len()).for_each(|len| expect(&body[..len], "the data ends too soon"));
        expect(bytes![body, [0]], "bytes follow the value");
    }
}

#[test]
fn refuses_duplicates() {
    let zip = ziplist(&[b"\x017", b"\xf2", b"\xf8", b"\xf3"]);
    let pack = listpack(&[b"\x817\x02", b"\x01\x01", b"\x07\x01", b"\x01\x01"]);
    for body in [bytes![b"\x02\x02\x017\xc0\x07"], packed(20, &pack)] {
        expect(body, "a set has a member twice");
    }
    let zipmap = packed(9, b"\x02\x01a\0\0\x01a\0\0\xff");
    for body in [bytes![b"\x04\x02\x01a\0\x01a\0"], zipmap, packed(13, &zip), packed(16, &pack)] {
        expect(body, "a hash has a field twice");
    }
    for body in [bytes![b"\x03\x02\x01a\xfe\x01a\xff"], packed(12, &zip), packed(17, &pack)] {
        expect(body, "a sorted set has a member twice");
    }
}

#[test]
fn refuses_scores_that_are_not_numbers() {
    for body in [
        bytes![b"\x03\x01\x01a\xfd"],
        bytes![b"\x03\x01\x01a\x03nan"],
        bytes![b"\x05\x01\x01a", f64::NAN.to_le_bytes()],
        packed(12, ziplist(&[b"\x01a", b"\x04-nan"])),
        packed(17, listpack(&[b"\x81a\x02", b"\x81x\x02"])),
    ] {
        expect(body, "a score is not a number");
    }
}

#[test]
fn refuses_empty_collections() {
    let bodies = [
        [1, 2, 3, 4, 5, 14, 18].map(|kind| vec![kind, 0]).to_vec(),
        [10, 12, 13].map(|kind| packed(kind, ziplist(&[]))).to_vec(),
        [16, 17, 20].map(|kind| packed(kind, listpack(&[]))).to_vec(),
        vec![bytes![[14, 1], string(ziplist(&[]))], bytes![[18, 1, 2], string(listpack(&[]))]],
    ];
    bodies.concat().into_iter().for_each(|body| expect(body, "a collection is empty"));
}

#[test]
fn refuses_a_layout_that_contradicts_itself() {
    // In turn: size, last entry, count, back link, encoding, length and terminator.
    let zip = ziplist(&[b"\x01a", b"\x01b"]);
    for (offset, byte) in [(0, 18), (4, 10), (8, 3), (13, 2), (14, 0xc1), (14, 2), (16, 0)] {
        expect(packed(10, patched(zip.clone(), offset, &[byte])), "a ziplist is damaged");
    }
    let pack = listpack(&[b"\x81a\x02", b"\x81b\x02"]);
    for (offset, byte) in [(0, 14), (4, 1), (8, 3), (9, 0xf5), (9, 0xff), (9, 0x83), (12, 0)] {
        expect(packed(20, patched(pack.clone(), offset, &[byte])), "a listpack is damaged");
    }
    let zipmap = bytes![b"\x01\x01a\x01\x00b\xff"];
    for (offset, byte) in [(0, 2), (1, 9), (3, 0xff), (4, 1), (6, 0)] {
        expect(packed(9, patched(zipmap.clone(), offset, &[byte])), "a zipmap is damaged");
    }
    let intset = bytes![b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0"];
    for (offset, byte) in [(0, 0), (0, 4), (4, 1), (4, 3), (8, 2), (8, 3)] {
        expect(packed(11, patched(intset.clone(), offset, &[byte])), "an intset is damaged");
    }
    expect(packed(9, b"\x00\xff"), "a zipmap is damaged");
    expect(packed(11, b"\x02\0\0\0\0\0\0\0"), "an intset is damaged");
    expect(packed(16, listpack(&[b"\x01\x01"])), "the last pair lacks its second half");
    expect(b"\x12\x01\x03\x01a", "a node of a list is damaged");
    expect(b"\x12\x01\x01\x00", "a node of a list is damaged");
    expect(b"\x00\xc4", "a length has an unknown encoding");
    expect(b"\x01\xc0\x01\x01a", "a length has an unknown encoding");
    expect(b"\x00\xc3\x03\x03\x01ab", "a compressed string is damaged");
    expect(
        bytes![b"\x00\x81", (1u64 << 32).to_be_bytes()],
        "a string of 4294967296 bytes is too long",
    );
}

#[test]
fn names_the_types_that_we_lack() {
    (22..=25).for_each(|kind| expect([kind], "a hash with field expiry is not supported"));
    let module = b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";
    expect(module, "data of the module type ReJSON-RL is not supported");
    expect([8], "8 is not a known type of value");
}

#[test]
fn checks_the_version_and_the_checksum() {
    // What Redis 7.0 dumps for the string `v`.
    let dumped = bytes![b"\x00\x01\x76\x0a\x00\x91\x08\xce\xb2\x19\x38\x8a\xce"];
    assert_eq!(outcome(&dumped, 0), "string v");
    assert_eq!(outcome(&patched(dumped.clone(), 2, b"w"), 0), "the checksum is wrong");
    assert_eq!(outcome(&patched(dumped, 5, &[0; 8]), 0), "the checksum is wrong");
    assert_eq!(outcome(&[0; 9], 0), "the checksum is wrong");
    assert_eq!(outcome(&payload(b"\0\0", 13), 0), "RDB version 13 is not supported, only 1 to 12");
}

#[test]
fn the_limit_on_expansion_is_for_all_strings_together() {
    let seven = b"\xc3\x05\x07\x01ab\x60\x01";
    let list = payload(&bytes![[1, 2], seven, seven], 6);
    assert_eq!(outcome(&list, 14), "list abababa abababa");
    assert_eq!(outcome(&list, 13), "the compressed strings expand past the limit");
}
