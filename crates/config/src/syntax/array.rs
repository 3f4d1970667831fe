//! The values of the `array-` directives.

use std::fmt::Display;
use std::time::Duration;

use ring::Subject;

use super::{Invalid, Number, Syntax, Word, list, one};
use crate::{ArrayConfig, Config, Distributor, KeyFunction, NODES_MAX, NodeLine};

fn number<T: super::number::Numeric + Default>(
    word: &Word,
    min: i128,
    max: usize,
) -> Result<T, Invalid> {
    let mut value = T::default();
    Number::integer(min, max as i128).read(std::slice::from_ref(word), &mut value).map(|()| value)
}

fn words_of(text: impl ToString) -> Vec<Word> {
    text.to_string().split(' ').map(Word::from).collect()
}

/// `array NAME PORT [tls]` begins the lines of another array.
pub struct Section;

impl Syntax for Section {
    type Value = Config;

    fn read(&self, words: &[Word], config: &mut Config) -> Result<(), Invalid> {
        let is_port_tls = words.len() == 3 && words[2].eq_ignore_ascii_case(b"tls");
        let (name, port) = match list(&words[..words.len() - usize::from(is_port_tls)]) {
            [] => return Ok(()),
            [name, port] => (String::from_utf8_lossy(name).into_owned(), number(port, 1, 65535)?),
            _ => return Err(Invalid::argument_count()),
        };
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_".contains(it);
        if !((1..=64).contains(&name.len()) && name.chars().all(is_plain)) || name == "default" {
            return Err(Invalid::new(
                "a name is up to 64 letters, digits, - and _, and not 'default'",
            ));
        }
        if config.arrays.iter().any(|other| other.name == name || other.port == port) {
            return Err(Invalid::new("another array has that name or that port"));
        }
        config.section = config.arrays.len();
        config.arrays.push(ArrayConfig { name, port, is_port_tls, ..ArrayConfig::default() });
        Ok(())
    }

    fn show(&self, config: &Config) -> Vec<Word> {
        let ArrayConfig { name, port, is_port_tls, .. } = config.array();
        let tls = if *is_port_tls { " tls" } else { "" };
        if name.is_empty() { Vec::new() } else { words_of(format_args!("{name} {port}{tls}")) }
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "`name port [tls]`".into()
    }
}

/// Each line adds a node, and `""` forgets them.
pub struct Nodes;

impl Syntax for Nodes {
    type Value = Vec<NodeLine>;

    fn read(&self, words: &[Word], nodes: &mut Self::Value) -> Result<(), Invalid> {
        match list(words) {
            [] => nodes.clear(),
            words => nodes.push(NodeLine::parse(words).map_err(Invalid::new)?),
        }
        Ok(())
    }

    fn show(&self, nodes: &Self::Value) -> Vec<Word> {
        self.lines(nodes).concat()
    }

    fn lines(&self, nodes: &Self::Value) -> Vec<Vec<Word>> {
        nodes.iter().map(words_of).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "`host:port[:weight] [name]` or `sentinel:primary[:weight] [name]`".into()
    }
}

/// Each line adds some, and `""` forgets them.
pub struct Places<T> {
    pub parse: fn(&str) -> Option<T>,
    pub form: &'static str,
}

impl<T: Display + PartialEq + 'static> Syntax for Places<T> {
    type Value = Vec<T>;

    fn read(&self, words: &[Word], places: &mut Vec<T>) -> Result<(), Invalid> {
        if list(words).is_empty() {
            places.clear();
        }
        // etcd's own options have commas between them.
        for text in list(words)
            .iter()
            .flat_map(|word| word.split(|&byte| byte == b','))
            .filter(|it| !it.is_empty())
        {
            let place = str::from_utf8(text).ok().and_then(self.parse);
            let place = place.ok_or_else(|| Invalid::new(format!("each must be {}", self.form)))?;
            if !places.contains(&place) {
                places.push(place);
            }
        }
        Ok(())
    }

    fn show(&self, places: &Vec<T>) -> Vec<Word> {
        self.lines(places).concat()
    }

    fn lines(&self, places: &Vec<T>) -> Vec<Vec<Word>> {
        places.iter().map(words_of).collect()
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        format!("`{}...`", self.form)
    }
}

pub struct KeyPart;

impl Syntax for KeyPart {
    type Value = KeyFunction;

    fn read(&self, words: &[Word], value: &mut KeyFunction) -> Result<(), Invalid> {
        let (kind, rest) = words.split_first().ok_or_else(Invalid::argument_count)?;
        *value = KeyFunction::Part(match (&*kind.to_ascii_lowercase(), rest) {
            (b"tag", []) => Subject::BRACES,
            (b"tag", [bytes]) if let [open, close] = **bytes => Subject::Tag([open, close]),
            (b"prefix", [length]) => Subject::Prefix(number(length, 1, 65535)?),
            (b"key", []) => Subject::Key,
            (b"lua", [source]) => {
                *value = KeyFunction::Lua(source.clone());
                return Ok(());
            }
            _ => return Err(Invalid::new("that is not a way to choose a part of a key")),
        });
        Ok(())
    }

    fn show(&self, value: &KeyFunction) -> Vec<Word> {
        match value {
            KeyFunction::Part(Subject::BRACES) => words_of("tag"),
            KeyFunction::Part(Subject::Tag(bytes)) => vec!["tag".into(), bytes.into()],
            KeyFunction::Part(Subject::Prefix(length)) => words_of(format_args!("prefix {length}")),
            KeyFunction::Part(Subject::Key) => words_of("key"),
            KeyFunction::Lua(source) => vec!["lua".into(), source.clone()],
        }
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "`tag [two bytes]`, `prefix length`, `key` or `lua source`".into()
    }
}

pub struct Distribution;

impl Syntax for Distribution {
    type Value = Distributor;

    fn read(&self, words: &[Word], value: &mut Distributor) -> Result<(), Invalid> {
        *value = match list(words) {
            [] => Distributor::None,
            [lua, source] if lua.eq_ignore_ascii_case(b"lua") => Distributor::Lua(source.clone()),
            [nodes, level] => Distributor::Halving {
                nodes: number(nodes, 1, NODES_MAX)?,
                level: number(level, 0, NODES_MAX.ilog2() as usize)?,
            },
            _ => return Err(Invalid::argument_count()),
        };
        Ok(())
    }

    fn show(&self, value: &Distributor) -> Vec<Word> {
        match value {
            Distributor::None => Vec::new(),
            Distributor::Halving { nodes, level } => words_of(format_args!("{nodes} {level}")),
            Distributor::Lua(source) => vec!["lua".into(), source.clone()],
        }
    }

    fn takes_list(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        "`n level` or `lua source`".into()
    }
}

pub struct Credentials;

impl Syntax for Credentials {
    type Value = Vec<Word>;

    fn read(&self, words: &[Word], value: &mut Vec<Word>) -> Result<(), Invalid> {
        if words.len() > 2 {
            return Err(Invalid::argument_count());
        }
        *value = list(words).into();
        Ok(())
    }

    fn show(&self, value: &Vec<Word>) -> Vec<Word> {
        value.clone()
    }

    fn describe(&self) -> String {
        "`[user] password`".into()
    }
}

/// A number in RedisArray's unit for the option, or one that names its own.
pub struct Span {
    pub unit_millis: u32,
    pub min_millis: u32,
}

impl Syntax for Span {
    type Value = Duration;

    fn read(&self, words: &[Word], value: &mut Duration) -> Result<(), Invalid> {
        const DAY_MILLIS: f64 = 86_400_000.0;
        let word = String::from_utf8_lossy(one(words)?).to_ascii_lowercase();
        let units = [("ms", 1), ("s", 1000), ("", self.unit_millis)];
        let millis = units.iter().find_map(|&(suffix, millis)| {
            Some(word.strip_suffix(suffix)?.parse::<f64>().ok()? * f64::from(millis))
        });
        let is_possible = |it: &f64| *it == 0.0 || (1.0..=DAY_MILLIS).contains(it);
        let millis = millis.filter(|it| is_possible(it) && *it >= self.min_millis.into());
        let millis =
            millis.ok_or_else(|| Invalid::new("argument must be a time, of at most a day"))?;
        *value = Duration::from_millis(millis.round() as u64);
        Ok(())
    }

    fn show(&self, value: &Duration) -> Vec<Word> {
        words_of(value.as_millis() as f64 / f64::from(self.unit_millis))
    }

    fn describe(&self) -> String {
        let unit = if self.unit_millis == 1 { "milliseconds" } else { "seconds" };
        format!("{unit}, or a number with `ms` or `s`")
    }
}
