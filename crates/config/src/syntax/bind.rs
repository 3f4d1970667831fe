//! Lists of addresses to listen on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Invalid, Syntax, Word, list};
use crate::BindAddress;
use crate::text::printable;

/// As in Redis.
const ADDRESSES_MAX: usize = 16;

/// Names that stand for an address.
const WILDCARDS: [(&str, IpAddr); 2] =
    [("*", IpAddr::V4(Ipv4Addr::UNSPECIFIED)), ("::*", IpAddr::V6(Ipv6Addr::UNSPECIFIED))];

pub struct Addresses;

impl Syntax for Addresses {
    type Value = Vec<BindAddress>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        if words.len() > ADDRESSES_MAX {
            return Err(Invalid::new("Too many bind addresses specified.")
                .fix(format!("list at most {ADDRESSES_MAX}, or use *")));
        }
        let mut addresses = Self::Value::new();
        for word in list(words) {
            let address = parse(&printable(word))?;
            // `localhost 127.0.0.1` is one socket, not a port that is already taken.
            match addresses.iter_mut().find(|earlier| earlier.ip == address.ip) {
                Some(earlier) => earlier.optional &= address.optional,
                None => addresses.push(address),
            }
        }
        *value = addresses;
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        let spell = |address: &BindAddress| {
            let wildcard = WILDCARDS.iter().find(|(_, ip)| *ip == address.ip);
            let name = wildcard.map_or(address.ip.to_string(), |(name, _)| (*name).to_owned());
            format!("{}{name}", if address.optional { "-" } else { "" }).into()
        };
        value.iter().map(spell).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "IP addresses".into()
    }
}

fn parse(word: &str) -> Result<BindAddress, Invalid> {
    let name = word.strip_prefix('-').unwrap_or(word);
    let ip = match WILDCARDS.iter().find(|(wildcard, _)| *wildcard == name) {
        Some((_, ip)) => *ip,
        None if name.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        None => name.parse().map_err(|_| {
            Invalid::new(format!("'{name}' is not an IP address")).fix(if name.contains(',') {
                "separate addresses with spaces, not commas"
            } else if name.parse::<SocketAddr>().is_ok() {
                "the port has a directive of its own"
            } else {
                "write an IPv4 or IPv6 address, localhost, * or ::*; host names are not looked up"
            })
        })?,
    };
    Ok(BindAddress { ip, optional: word.starts_with('-') })
}
