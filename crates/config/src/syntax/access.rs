//! Users, and the versions of TLS.

use std::collections::BTreeMap;

use super::{Choice, Invalid, Syntax, Word, list};
use crate::TlsVersions;

/// Each line is one user, and replaces an earlier line for that name. The server reads the rules.
pub struct Users;

impl Syntax for Users {
    type Value = BTreeMap<Word, Vec<Word>>;

    fn read(&self, words: &[Word], value: &mut Self::Value) -> Result<(), Invalid> {
        let (name, rules) = words.split_first().ok_or_else(Invalid::argument_count)?;
        value.insert(name.clone(), rules.into());
        Ok(())
    }

    fn show(&self, value: &Self::Value) -> Vec<Word> {
        self.lines(value).concat()
    }

    fn lines(&self, value: &Self::Value) -> Vec<Vec<Word>> {
        value.iter().map(|(name, rules)| [std::slice::from_ref(name), rules].concat()).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "a name and ACL rules".into()
    }
}

/// `""` is both.
pub struct TlsProtocols;

impl Syntax for TlsProtocols {
    type Value = TlsVersions;

    fn read(&self, words: &[Word], value: &mut TlsVersions) -> Result<(), Invalid> {
        let choice =
            Choice(vec![("TLSv1.2", TlsVersions::Only12), ("TLSv1.3", TlsVersions::Only13)]);
        let given: Vec<_> =
            list(words).iter().map(|it| choice.find(it)).collect::<Result<_, _>>()?;
        let only = given.first().filter(|first| given.iter().all(|other| other == *first));
        *value = only.copied().unwrap_or(TlsVersions::Both);
        Ok(())
    }

    fn show(&self, value: &TlsVersions) -> Vec<Word> {
        match value {
            TlsVersions::Both => Vec::new(),
            TlsVersions::Only12 => vec!["TLSv1.2".into()],
            TlsVersions::Only13 => vec!["TLSv1.3".into()],
        }
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "any of TLSv1.2, TLSv1.3".into()
    }
}
