//! The names of changes, as Redis's keyspace notifications spell them.

bitflags::bitflags! {
    /// The classes that `notify-keyspace-events` switches on.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const KEY_MISS = 1 << 7;
        const NEW = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        /// No letter switches this on.
        const UNANNOUNCED = 1 << 11;
    }
}

macro_rules! events {
    ($($class:ident { $($variant:ident $name:literal),+ $(,)? })+) => {
        /// What happened to a key. Every write names one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $($($variant,)+)+
        }

        impl Event {
            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$variant => $name,)+)+
                }
            }

            #[inline]
            pub fn class(self) -> EventClasses {
                match self {
                    $($(Self::$variant)|+ => EventClasses::$class,)+
                }
            }
        }
    };
}

events! {
    GENERIC {
        Del "del", Expire "expire", Persist "persist", CopyTo "copy_to", Restore "restore",
        RenameFrom "rename_from", RenameTo "rename_to", MoveFrom "move_from", MoveTo "move_to",
    }
    STRING {
        Set "set", SetRange "setrange", Append "append", IncrBy "incrby", IncrByFloat "incrbyfloat",
        SetBit "setbit", PfAdd "pfadd",
    }
    LIST {
        LPush "lpush", RPush "rpush", LPop "lpop", RPop "rpop", LInsert "linsert", LSet "lset",
        LRem "lrem", LTrim "ltrim", SortStore "sortstore",
    }
    SET {
        SAdd "sadd", SRem "srem", SPop "spop",
        SInterStore "sinterstore", SUnionStore "sunionstore", SDiffStore "sdiffstore",
    }
    HASH { HSet "hset", HDel "hdel", HIncrBy "hincrby", HIncrByFloat "hincrbyfloat" }
    SORTED_SET {
        ZAdd "zadd", ZIncr "zincr", ZRem "zrem", ZPopMin "zpopmin", ZPopMax "zpopmax",
        ZRemRangeByRank "zremrangebyrank", ZRemRangeByScore "zremrangebyscore",
        ZRemRangeByLex "zremrangebylex", ZRangeStore "zrangestore",
        ZInterStore "zinterstore", ZUnionStore "zunionstore", ZDiffStore "zdiffstore",
        GeoRadiusStore "georadiusstore", GeoSearchStore "geosearchstore",
    }
    STREAM {
        XAdd "xadd", XTrim "xtrim", XDel "xdel", XSetId "xsetid",
        XGroupCreate "xgroup-create", XGroupDestroy "xgroup-destroy", XGroupSetId "xgroup-setid",
        XGroupCreateConsumer "xgroup-createconsumer", XGroupDelConsumer "xgroup-delconsumer",
    }
    UNANNOUNCED { Unannounced "" }
    EXPIRED { Expired "expired" }
    EVICTED { Evicted "evicted" }
    KEY_MISS { KeyMiss "keymiss" }
    NEW { New "new" }
}

/// An event of an enabled class, waiting to be taken from its keyspace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub event: Event,
    pub db: usize,
    pub key: Box<[u8]>,
    /// Sorting by this, stably, puts the events of shards that were held together in order.
    pub order: usize,
}
