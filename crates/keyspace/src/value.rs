//! The six kinds of value, owned and borrowed.

use crate::memory::vec_block_size;
use crate::{Hash, List, Set, SortedSet, Stream, WrongType};

/// An entry has room for a value of this size.
const _: () = assert!(size_of::<Value>() == 32);

/// A value that holds elements.
pub trait Collection: Default + Into<Value> {
    fn of(value: ValueRef<'_>) -> Result<&Self, WrongType>;
    fn of_mut(value: &mut Value) -> Result<&mut Self, WrongType>;
    fn is_empty(&self) -> bool;
    /// No key holds an empty collection, except a stream, which still has its last id and groups.
    fn is_void(&self) -> bool;
}

macro_rules! values {
    ($($collection:ident $name:literal),+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind {
            String,
            $($collection,)+
        }

        #[derive(Clone)]
        pub enum Value {
            String(Vec<u8>),
            $($collection($collection),)+
        }

        #[derive(Clone, Copy)]
        pub enum ValueRef<'a> {
            String(&'a [u8]),
            $($collection(&'a $collection),)+
        }

        impl Kind {
            /// What `TYPE` answers.
            pub fn name(self) -> &'static str {
                match self {
                    Self::String => "string",
                    $(Self::$collection => $name,)+
                }
            }
        }

        impl Value {
            #[inline]
            pub fn as_ref(&self) -> ValueRef<'_> {
                match self {
                    Self::String(string) => ValueRef::String(string),
                    $(Self::$collection(collection) => ValueRef::$collection(collection),)+
                }
            }

            pub(crate) fn empty(kind: Kind) -> Self {
                match kind {
                    Kind::String => Self::String(Vec::new()),
                    $(Kind::$collection => Self::$collection($collection::default()),)+
                }
            }

            pub(crate) fn is_void(&self) -> bool {
                match self {
                    Self::String(_) => false,
                    $(Self::$collection(collection) => collection.is_void(),)+
                }
            }

            /// The memory that the value owns. This takes constant time.
            #[inline]
            pub fn heap_bytes(&self) -> usize {
                match self {
                    Self::String(string) => vec_block_size(string),
                    $(Self::$collection(collection) => collection.heap_bytes(),)+
                }
            }

            /// Roughly how many blocks dropping the value frees.
            pub(crate) fn allocations(&self) -> usize {
                match self {
                    Self::String(_) => 1,
                    $(Self::$collection(collection) => collection.allocations(),)+
                }
            }

            /// The name of the Redis encoding that is closest to ours.
            pub(crate) fn encoding(&self) -> &'static str {
                match self {
                    Self::String(_) => "raw",
                    $(Self::$collection(collection) => collection.encoding(),)+
                }
            }
        }

        impl ValueRef<'_> {
            pub fn kind(self) -> Kind {
                match self {
                    Self::String(_) => Kind::String,
                    $(Self::$collection(_) => Kind::$collection,)+
                }
            }

            pub fn to_owned(self) -> Value {
                match self {
                    Self::String(string) => Value::String(string.to_vec()),
                    $(Self::$collection(collection) => Value::$collection(collection.clone()),)+
                }
            }
        }

        $(
            impl From<$collection> for Value {
                fn from(collection: $collection) -> Self {
                    Self::$collection(collection)
                }
            }

            impl Collection for $collection {
                #[inline]
                fn of(value: ValueRef<'_>) -> Result<&Self, WrongType> {
                    if let ValueRef::$collection(this) = value { Ok(this) } else { Err(WrongType) }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Result<&mut Self, WrongType> {
                    if let Value::$collection(this) = value { Ok(this) } else { Err(WrongType) }
                }

                #[inline]
                fn is_empty(&self) -> bool {
                    $collection::is_empty(self)
                }

                #[inline]
                fn is_void(&self) -> bool {
                    Kind::$collection != Kind::Stream && self.is_empty()
                }
            }
        )+
    };
}

values!(List "list", Hash "hash", Set "set", SortedSet "zset", Stream "stream");

impl<'a> ValueRef<'a> {
    #[inline]
    pub fn as_string(self) -> Result<&'a [u8], WrongType> {
        if let Self::String(string) = self { Ok(string) } else { Err(WrongType) }
    }
}
