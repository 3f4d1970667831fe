//! The endpoints and value types of ZeroMQ expiry messages.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use keyspace::Kind;

use super::{Choice, Invalid, Syntax, Word, list};
use crate::text::printable;

/// What `sockaddr_un` has room for.
const IPC_PATH_BYTES_MAX: usize = 107;

/// Each line adds to the earlier ones, and `""` forgets them.
pub struct Endpoints;

impl Syntax for Endpoints {
    type Value = BTreeSet<String>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        let added: Vec<_> = list(words).iter().map(|it| endpoint(it)).collect::<Result<_, _>>()?;
        if added.is_empty() {
            value.clear();
        }
        value.extend(added);
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        value.iter().map(|endpoint| endpoint.as_str().into()).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "tcp:// or ipc:// endpoints".into()
    }
}

/// libzmq is too forgiving: it binds port 70000 as 4464.
fn endpoint(word: &[u8]) -> Result<String, Invalid> {
    let invalid = |fix: &str| {
        Invalid::new(format!("'{}' is not a ZeroMQ endpoint", printable(word))).fix(fix)
    };
    let text = str::from_utf8(word).map_err(|_| invalid("write it in UTF-8"))?;
    if text.contains(|it: char| it.is_whitespace() || it.is_control() || "\"',".contains(it)) {
        return Err(invalid(
            "separate endpoints with spaces; one cannot hold a space, comma or quote",
        ));
    }
    match text.split_once("://") {
        Some(("tcp", address)) => {
            let numeric = match address.strip_prefix("*:") {
                Some(port) => format!("0.0.0.0:{port}"),
                None => address.to_owned(),
            };
            if !numeric.parse::<SocketAddr>().is_ok_and(|address| address.port() != 0) {
                return Err(invalid(
                    "write tcp://HOST:PORT, where HOST is *, an IPv4 address or an IPv6 one in \
                     brackets, and PORT is 1 to 65535; names are not looked up",
                ));
            }
        }
        Some(("ipc", path)) => {
            if !(1..=IPC_PATH_BYTES_MAX).contains(&path.len()) || path.starts_with('*') {
                let fix = format!("write ipc:// and a path of 1 to {IPC_PATH_BYTES_MAX} bytes");
                return Err(invalid(&fix));
            }
        }
        _ => return Err(invalid("write tcp://HOST:PORT or ipc://PATH")),
    }
    Ok(text.to_owned())
}

/// The types that are sent besides strings and hashes.
pub struct ExtraTypes;

const EXTRA_TYPES: [Kind; 4] = [Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream];

impl Syntax for ExtraTypes {
    type Value = Vec<Kind>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        let choice = Choice(EXTRA_TYPES.map(|kind| (kind.name(), kind)).into());
        let find = |word: &Word| match &word.to_ascii_lowercase()[..] {
            b"string" | b"hash" => Err(Invalid::new(
                "strings and hashes are always sent; name only list, set, zset or stream",
            )),
            word => choice.find(word),
        };
        let given: Vec<_> = list(words).iter().map(find).collect::<Result<_, _>>()?;
        *value = EXTRA_TYPES.into_iter().filter(|kind| given.contains(kind)).collect();
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        value.iter().map(|kind| kind.name().into()).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "any of list, set, zset, stream".into()
    }
}
