//! What surrounds the values in a file.

use std::io::{self, ErrorKind, Read};

use keyspace::{Recency, UnixMillis, ValueRef};
use ringkeep_rdb::{Compression, Item, Metadata, Problem, Reader, Writer, dump};

use crate::{PACKING, bytes, describe, file, payload};

/// One record of each kind.
pub fn records() -> Vec<u8> {
    bytes![
        b"\xfa\x0aredis-bits\xc0\x40",
        b"\xfe\x03\xfb\x02\x01\xf4\x7f\xff\x02\x01",
        b"\xfc\x01\x02\0\0\0\x01\0\0\xf8\x41\x00\x00\x01a\x011",
        b"\xfd\x02\0\0\0\xf9\xc8\x00\x01b\x012",
        b"\xfd\x02\0\0\0\x02\x05empty\x00",
        b"\x00\x00\x00",
        b"\xfe\x41\x00\xfc\xff\xff\xff\xff\xff\xff\xff\xff\x00\xc0\x07\x013",
    ]
}

/// A line for each item, and one for the error.
fn lines(input: impl Read) -> Vec<String> {
    let line = |item| match item {
        Ok(Item::Aux { name, value }) => {
            format!("{}={}", name.escape_ascii(), value.escape_ascii())
        }
        Ok(Item::Library(code)) => format!("library {}", code.escape_ascii()),
        Ok(Item::EmptyKey { key, db }) => format!("{db}/{} is empty", key.escape_ascii()),
        Ok(Item::Key { key, value, metadata: Metadata { db, deadline, recency } }) => {
            let (key, deadline) = (key.escape_ascii(), deadline.map(|it| it.0));
            format!("{db}/{key}: {}, {deadline:?}, {recency:?}", describe(&value))
        }
        Err(error) => format!("{error}"),
    };
    match Reader::new(input, *PACKING) {
        Ok(reader) => reader.map(line).collect(),
        Err(error) => vec![line(Err(error))],
    }
}

fn last_line(input: impl AsRef<[u8]>) -> String {
    lines(input.as_ref()).pop().unwrap()
}

#[test]
fn reads_every_kind_of_record() {
    let expected = [
        "redis-bits=64",
        "3/a: string 1, Some(1099511628289), Some(IdleSeconds(256))",
        "3/b: string 2, Some(2000), Some(Frequency(200))",
        "3/empty is empty",
        "3/: string , None, None",
        "256/7: string 3, None, None",
    ];
    assert_eq!(lines(&*file(12, &records())), expected);
}

#[test]
fn stops_exactly_at_the_end() {
    // Before version 5 there is no checksum.
    for (version, file) in [(4, bytes![b"REDIS0004\x00\x01k\x01v\xff"]), (5, file(5, &records()))] {
        let stream = bytes![file, b"*1\r\n$4\r\nPING\r\n"];
        let mut input = &stream[..];
        let mut reader = Reader::new(&mut input, *PACKING).unwrap();
        assert!(reader.by_ref().all(|item| item.is_ok()));
        assert!(reader.next().is_none());
        assert_eq!((reader.version(), reader.offset()), (version, file.len() as u64));
        assert_eq!(input, b"*1\r\n$4\r\nPING\r\n");
    }
}

#[test]
fn verifies_a_checksum_unless_it_is_zero() {
    let mut damaged = file(10, b"\x00\x01k\x01v");
    damaged[13] = b'w';
    assert_eq!(last_line(&damaged), "at byte 23: the checksum is wrong");
    damaged[15..].fill(0);
    assert_eq!(last_line(&damaged), "0/k: string w, None, None");
}

#[test]
fn a_file_that_is_cut_short_fails_where_it_ends() {
    let whole = file(12, &records());
    for len in 0..whole.len() {
        let error =
            Reader::new(&whole[..len], *PACKING).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let error = error.err().unwrap();
        assert!(
            matches!(error.problem, Problem::Truncated) && error.offset == len as u64,
            "{error}"
        );
    }
}

#[test]
fn an_error_names_the_cause_the_place_and_the_key() {
    for (input, expected) in [
        (bytes![b"port 6379\n"], "at byte 9: this is not an RDB file"),
        (bytes![b"REDIS00x1"], "at byte 9: this is not an RDB file"),
        (file(0, b""), "at byte 9: RDB version 0 is not supported, only 1 to 12"),
        (file(13, b""), "at byte 9: RDB version 13 is not supported, only 1 to 12"),
        (bytes![b"VALKEY080"], "at byte 9: RDB version 80 is not supported, only 1 to 12"),
        (
            file(10, b"\xf6"),
            "at byte 10: a function library of a release candidate of Redis 7.0 is not supported",
        ),
        (file(9, b"\xf7\x00"), "at byte 11: data of the module type AAAAAAAAA is not supported"),
        (
            file(12, b"\x18\x07caf\xc3\xa9\n\xff"),
            r#"at byte 18, in key "café\n\xff": a hash with field expiry is not supported"#,
        ),
    ] {
        assert_eq!(last_line(input), expected);
    }
}

#[test]
fn a_failing_input_is_not_taken_for_damage() {
    struct Failing;
    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the disk is gone"))
        }
    }
    let input = b"REDIS0010\x00\x01k\x05va".chain(Failing);
    assert_eq!(lines(input), [r#"at byte 15, in key "k": the disk is gone"#]);
}

#[test]
fn writes_values_and_payloads_alike() {
    let (value, plain) = (ValueRef::String(b"300"), Metadata::default());
    let deadline = Some(UnixMillis(258));
    let marked = Metadata { db: 2, deadline, recency: Some(Recency::Frequency(9)) };
    let mut writer = Writer::new(Vec::new(), Compression::Lzf).unwrap();
    writer.aux(b"x", b"y").unwrap();
    writer.key(b"a", value, plain).unwrap();
    writer.dumped_key(b"b", &dump(value, Compression::Lzf), plain).unwrap();
    for unfit in [bytes![b"not a payload"], payload(b"", 10), payload(b"\0\0", 11)] {
        assert_eq!(
            writer.dumped_key(b"c", &unfit, marked).unwrap_err().kind(),
            ErrorKind::InvalidData
        );
    }
    writer.key(b"d", value, marked).unwrap();
    let expected = bytes![
        b"\xfa\x01x\x01y\xfe\x00\x00\x01a\xc1\x2c\x01\x00\x01b\xc1\x2c\x01",
        b"\xfe\x02\xfc\x02\x01\0\0\0\0\0\0\xf9\x09\x00\x01d\xc1\x2c\x01",
    ];
    assert_eq!(writer.finish().unwrap(), file(10, &expected));
}

#[test]
fn a_full_output_is_an_error() {
    let write = |out: &mut [u8]| {
        let mut writer = Writer::new(out, Compression::None)?;
        writer.key(b"k", ValueRef::String(b"v"), Metadata::default())?;
        writer.finish().map(drop)
    };
    assert_eq!((0..30).find(|&room| write(&mut vec![0; room]).is_ok()), Some(25));
}
