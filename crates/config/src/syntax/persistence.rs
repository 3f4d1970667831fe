//! Save rules, and the address of a primary.

use std::time::Duration;

use super::{Invalid, Number, Syntax, Word, list};
use crate::{Primary, SaveRule};

pub struct SaveRules;

impl Syntax for SaveRules {
    type Value = Vec<SaveRule>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        let number =
            |word: &Word| u64::try_from(str::from_utf8(word).ok()?.parse::<i64>().ok()?).ok();
        let mut rules = Vec::new();
        for pair in list(words).chunks(2) {
            let [Some(seconds @ 1..), Some(changes)] =
                [pair.first(), pair.get(1)].map(|it| number(it?))
            else {
                return Err(Invalid::new("Invalid save parameters"));
            };
            let rule = SaveRule { after: Duration::from_secs(seconds), changes };
            if !rules.contains(&rule) {
                rules.push(rule);
            }
        }
        *value = rules;
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        let numbers = value.iter().flat_map(|rule| [rule.after.as_secs(), rule.changes]);
        numbers.map(|number| number.to_string().into()).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "pairs of seconds and changes".into()
    }
}

/// `no one` and `""` are none.
pub struct PrimaryAddress;

impl Syntax for PrimaryAddress {
    type Value = Option<Primary>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        *value = match list(words) {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port_word] => {
                let mut port = 0;
                let read =
                    Number::integer(0, 65535).read(std::slice::from_ref(port_word), &mut port);
                read.map_err(|_| Invalid::new("Invalid master port"))?;
                Some(Primary::new(host, port).ok_or_else(|| Invalid::new("Invalid master host"))?)
            }
            _ => return Err(Invalid::argument_count()),
        };
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        value.iter().flat_map(|it| [it.host.clone().into(), it.port.to_string().into()]).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "a host and a port".into()
    }
}
