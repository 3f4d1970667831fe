//! What a transcript says that a reply should be.

use std::fmt;

use crate::Value;

/// Made from a string, an integer, an array or a [`list!`](crate::list) of these. It looks at
/// content, so one transcript serves RESP2 and RESP3. Pass a [`Value`] to pin the wire type too.
#[derive(Clone)]
pub enum Expected {
    /// A status, bulk or verbatim string, or a double, with these bytes.
    Text(Vec<u8>),
    /// Any of the three nulls.
    Nil,
    ErrorStarting(String),
    /// An array, set, push or flattened map with these elements in this order.
    List(Vec<Expected>),
    /// An aggregate of these strings in any order.
    Unordered(Vec<Vec<u8>>),
    Exactly(Value),
}

pub const NIL: Expected = Expected::Nil;
pub const EMPTY: Expected = Expected::List(Vec::new());

/// An error with exactly this text, its code included: `error("ERR syntax error")`.
pub fn error(text: &str) -> Expected {
    Value::Error(text.into()).into()
}

pub fn error_starting(prefix: &str) -> Expected {
    Expected::ErrorStarting(prefix.to_owned())
}

pub fn unordered(texts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Expected {
    let mut texts: Vec<_> = texts.into_iter().map(|text| text.as_ref().to_vec()).collect();
    texts.sort();
    Expected::Unordered(texts)
}

/// An aggregate whose elements differ in kind: `list!["OK", 1, NIL, ["a", "b"]]`.
#[macro_export]
macro_rules! list {
    ($($item:expr),* $(,)?) => {
        $crate::Expected::List(vec![$($crate::Expected::from($item)),*])
    };
}

impl Expected {
    pub fn matches(&self, reply: &Value) -> bool {
        match self {
            Self::Text(text) => reply.as_bytes() == Some(text),
            Self::Nil => reply.is_nil(),
            Self::ErrorStarting(prefix) => {
                matches!(reply, Value::Error(text) if text.starts_with(prefix.as_bytes()))
            }
            Self::List(list) => reply.as_items().is_some_and(|items| {
                list.len() == items.len()
                    && list.iter().zip(items).all(|(expected, item)| expected.matches(item))
            }),
            Self::Unordered(sorted) => reply.as_items().is_some_and(|items| {
                let mut texts: Vec<_> = items.iter().map(Value::as_bytes).collect();
                texts.sort();
                texts.into_iter().eq(sorted.iter().map(|text| Some(text.as_slice())))
            }),
            Self::Exactly(value) => value == reply,
        }
    }
}

macro_rules! from_texts {
    ($($source:ty),*) => {$(
        impl From<$source> for Expected {
            fn from(text: $source) -> Self {
                Self::Text(AsRef::<[u8]>::as_ref(&text).to_vec())
            }
        }
    )*};
}
from_texts!(&str, String, &String, &[u8]);

macro_rules! from_integers {
    ($($source:ty),*) => {$(
        impl From<$source> for Expected {
            fn from(integer: $source) -> Self {
                Value::Integer(i64::try_from(integer).expect("a RESP integer")).into()
            }
        }
    )*};
}
from_integers!(i32, i64, u64, usize);

impl<const N: usize> From<&[u8; N]> for Expected {
    fn from(text: &[u8; N]) -> Self {
        text.as_slice().into()
    }
}

impl<T: Into<Expected>, const N: usize> From<[T; N]> for Expected {
    fn from(items: [T; N]) -> Self {
        Vec::from(items).into()
    }
}

impl<T: Into<Expected>> From<Vec<T>> for Expected {
    fn from(items: Vec<T>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

impl From<Value> for Expected {
    fn from(value: Value) -> Self {
        Self::Exactly(value)
    }
}

impl fmt::Debug for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => write!(f, "\"{}\"", text.escape_ascii()),
            Self::Nil => write!(f, "nil"),
            Self::ErrorStarting(prefix) => write!(f, "-{prefix}..."),
            Self::List(list) => write!(f, "{list:?}"),
            Self::Unordered(texts) => {
                let texts: Vec<_> = texts.iter().cloned().map(Self::Text).collect();
                write!(f, "{texts:?} in any order")
            }
            Self::Exactly(value) => write!(f, "{value}"),
        }
    }
}
