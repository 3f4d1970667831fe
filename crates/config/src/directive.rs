//! A row of the table, and how it reaches its value in a [`Config`].

use crate::Config;
use crate::syntax::{Invalid, Syntax, Word};
use crate::text::quote;

pub struct Directive {
    pub name: &'static str,
    pub alias: Option<&'static str>,
    /// What an honoured directive does. For the others, why not, and what to do instead.
    pub about: &'static str,
    pub role: Role,
    pub mutability: Mutability,
    pub scope: Scope,
    /// Its arguments never appear in a message.
    pub secret: bool,
    /// A line adds to the earlier ones of its file, and `""` forgets them. The first line, the
    /// command line and `CONFIG SET` replace the value.
    pub accumulates: bool,
}

pub enum Role {
    /// Has a field in [`Config`].
    Honoured(Box<dyn Setting>),
    /// Tuning that means nothing here: validated and remembered, with a notice.
    Ignored(Box<dyn Setting>),
    /// Only the default describes what the server does, so any other value is refused.
    Fixed(Box<dyn Setting>),
    /// Refused, whatever its arguments.
    Refused,
    /// Belongs to another version of Redis: passed over, with a notice.
    Skipped,
    Include,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mutability {
    Live,
    /// Live, for the clients that `enable-protected-configs` admits.
    Protected,
    Immutable,
    /// Unknown to `CONFIG GET` and `CONFIG SET`.
    FileOnly,
}

/// What a directive is about, which tells a proxy whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Keys, and how they are kept. `CONFIG` through a proxy gets and sets it on the nodes.
    Store,
    /// The process and its clients.
    Front,
    /// One of a proxy's arrays.
    Array,
}

impl Directive {
    pub fn new(name: &'static str, role: Role, about: &'static str) -> Self {
        let (mutability, secret, accumulates) = (Mutability::Live, false, false);
        Self {
            name,
            alias: None,
            about,
            role,
            mutability,
            scope: Scope::Store,
            secret,
            accumulates,
        }
    }

    pub fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    pub fn of(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    pub fn protected(self) -> Self {
        Self { mutability: Mutability::Protected, ..self }
    }

    pub fn immutable(self) -> Self {
        Self { mutability: Mutability::Immutable, ..self }
    }

    pub fn file_only(self) -> Self {
        Self { mutability: Mutability::FileOnly, ..self }
    }

    pub fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    pub fn accumulating(self) -> Self {
        Self { accumulates: true, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.alias)
    }

    pub fn is_known_to_clients(&self) -> bool {
        self.mutability != Mutability::FileOnly
    }

    pub fn setting(&self) -> Option<&dyn Setting> {
        match &self.role {
            Role::Honoured(setting) | Role::Ignored(setting) | Role::Fixed(setting) => {
                Some(setting.as_ref())
            }
            Role::Refused | Role::Skipped | Role::Include => None,
        }
    }

    /// The value as `CONFIG GET` shows it.
    pub fn value(&self, config: &Config) -> Vec<u8> {
        self.setting().map_or_else(Vec::new, |setting| setting.show(config).join(&b' '))
    }

    /// The lines that give a file the value in `config`.
    pub fn lines(&self, config: &Config) -> Vec<String> {
        let lines = self.setting().map_or_else(Vec::new, |setting| setting.lines(config));
        let line = |words: &Vec<Word>| match words.as_slice() {
            [] => format!("{} \"\"", self.name),
            _ => words.iter().fold(self.name.to_owned(), |line, word| line + " " + &quote(word)),
        };
        lines.iter().map(line).collect()
    }

    /// What the log should say once this directive has been read into `config`.
    pub fn notice(&self, config: &Config) -> Option<String> {
        let in_vain = match self.role {
            Role::Ignored(_) => config.remembered.contains_key(self.name),
            Role::Skipped => true,
            _ => false,
        };
        in_vain.then(|| format!("'{}' has no effect. {}", self.name, self.about))
    }

    /// Why the server cannot run with this directive's value in `config`.
    pub fn objection(&self, config: &Config) -> Option<String> {
        let refused =
            matches!(self.role, Role::Fixed(_)) && config.remembered.contains_key(self.name);
        refused.then(|| format!("only '{}' is supported", self.lines(&Config::default()).concat()))
    }
}

/// A [`Syntax`] joined to the place where its value lives, with the value's type erased.
pub trait Setting: Send + Sync {
    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Invalid>;
    fn show(&self, config: &Config) -> Vec<Word>;
    fn lines(&self, config: &Config) -> Vec<Vec<Word>>;
    fn takes_list(&self) -> bool;
    fn describe(&self) -> String;
}

/// The words of a value that came as one string, as it does in `CONFIG SET`.
pub fn words_of(setting: &dyn Setting, value: &[u8]) -> Vec<Word> {
    match value {
        _ if !setting.takes_list() => vec![value.to_vec()],
        [] => Vec::new(),
        _ => value.split(|&byte| byte == b' ').map(<[u8]>::to_vec).collect(),
    }
}

/// A value in a field of [`Config`].
pub struct Field<S: Syntax> {
    pub syntax: S,
    pub get: fn(&Config) -> &S::Value,
    pub get_mut: fn(&mut Config) -> &mut S::Value,
}

impl<S: Syntax> Setting for Field<S> {
    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Invalid> {
        self.syntax.read(words, (self.get_mut)(config))
    }

    fn show(&self, config: &Config) -> Vec<Word> {
        self.syntax.show((self.get)(config))
    }

    fn lines(&self, config: &Config) -> Vec<Vec<Word>> {
        self.syntax.lines((self.get)(config))
    }

    fn takes_list(&self) -> bool {
        self.syntax.takes_list()
    }

    fn describe(&self) -> String {
        self.syntax.describe()
    }
}

/// A value that only `CONFIG` looks at, kept as the words that it shows.
pub struct Remembered<S> {
    name: &'static str,
    syntax: S,
    default: Vec<Word>,
}

impl<S: Syntax<Value: Default>> Remembered<S> {
    pub fn boxed(name: &'static str, syntax: S, default: &str) -> Box<dyn Setting> {
        let mut setting = Self { name, syntax, default: Vec::new() };
        let words = words_of(&setting, default.as_bytes());
        setting.default = setting.normalise(&words).expect("a row's default fits its syntax");
        Box::new(setting)
    }

    fn normalise(&self, words: &[Word]) -> Result<Vec<Word>, Invalid> {
        let mut value = S::Value::default();
        self.syntax.read(words, &mut value)?;
        Ok(self.syntax.show(&value))
    }
}

impl<S: Syntax<Value: Default>> Setting for Remembered<S> {
    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Invalid> {
        let words = self.normalise(words)?;
        if words == self.default {
            config.remembered.remove(self.name);
        } else {
            config.remembered.insert(self.name, words);
        }
        Ok(())
    }

    fn show(&self, config: &Config) -> Vec<Word> {
        config.remembered.get(self.name).unwrap_or(&self.default).clone()
    }

    fn lines(&self, config: &Config) -> Vec<Vec<Word>> {
        vec![self.show(config)]
    }

    fn takes_list(&self) -> bool {
        self.syntax.takes_list()
    }

    fn describe(&self) -> String {
        self.syntax.describe()
    }
}
