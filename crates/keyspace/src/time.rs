use std::time::{SystemTime, UNIX_EPOCH};

/// Wall-clock time, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnixMillis(pub i64);

impl UnixMillis {
    /// Reads the system clock. The keyspace never does: it is told the time.
    pub fn now() -> Self {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_secs() as i64 * 1000 + i64::from(elapsed.subsec_millis()))
    }
}
