//! The few calls that a proxy makes to etcd 3.4 or later. Any thread may make them, and each can be cancelled.
//!
//! They go to etcd's JSON gateway, which is on its client port. A gRPC client would bring in HTTP/2 and a protobuf
//! compiler, for a few small requests each second.

mod transport;

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
pub use transport::{Client, Error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease(i64);

/// Counts the changes of all keys.
pub type Revision = i64;

pub struct Entry {
    /// What follows the prefix.
    pub name: String,
    pub value: Vec<u8>,
    pub created: Revision,
    pub changed: Revision,
}

/// The keys with one prefix, at one revision.
pub struct Listing {
    pub revision: Revision,
    pub entries: Vec<Entry>,
}

impl Lease {
    pub fn id(self) -> i64 {
        self.0
    }
}

impl Listing {
    pub fn get(&self, name: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.name == name)
    }
}

impl Client {
    /// Returns the time that etcd has granted, which may be longer.
    pub async fn grant(&self, time: Duration) -> Result<(Lease, Duration), Error> {
        let reply = self.call("lease/grant", &json!({ "TTL": time.as_secs() })).await?;
        let granted = seconds(&reply["TTL"]).filter(|_| number(&reply["ID"]) != 0);
        Ok((Lease(number(&reply["ID"])), granted.ok_or_else(Error::shape)?))
    }

    /// Returns how long it now lasts, or `None` if it has ended.
    pub async fn renew(&self, Lease(id): Lease) -> Result<Option<Duration>, Error> {
        let reply = self.call("lease/keepalive", &json!({ "ID": id.to_string() })).await?;
        Ok(seconds(&reply.get("result").ok_or_else(Error::shape)?["TTL"]))
    }

    /// Its keys go with it.
    pub async fn revoke(&self, Lease(id): Lease) -> Result<(), Error> {
        self.call("lease/revoke", &json!({ "ID": id.to_string() })).await.map(drop)
    }

    /// The key lasts as long as the lease.
    pub async fn put(&self, key: &str, value: &str, Lease(id): Lease) -> Result<(), Error> {
        let request =
            json!({ "key": encode(key), "value": encode(value), "lease": id.to_string() });
        self.call("kv/put", &request).await.map(drop)
    }

    /// Writes all of `puts`, if the first of them was last changed at `seen`, or is absent and that is 0. Returns the new
    /// revision if it did.
    pub async fn put_if_unchanged(
        &self,
        puts: &[(&str, &str)],
        seen: Revision,
    ) -> Result<Option<Revision>, Error> {
        let put = |&(key, value): &(&str, &str)| json!({ "request_put": { "key": encode(key), "value": encode(value) } });
        let request = json!({
            "compare": [{ "key": encode(puts[0].0), "target": "MOD", "result": "EQUAL", "mod_revision": seen.to_string() }],
            "success": Vec::from_iter(puts.iter().map(put)),
        });
        let reply = self.call("kv/txn", &request).await?;
        let revision = revision_of(&reply)?;
        Ok((reply["succeeded"] == true).then_some(revision))
    }

    /// It has every change that was made before the call. The prefix ends with a slash.
    pub async fn list(&self, prefix: &str) -> Result<Listing, Error> {
        let reply = self.call("kv/range", &range_of(prefix)).await?;
        let entry = |it: &Value| {
            let name =
                String::from_utf8_lossy(decode(&it["key"])?.strip_prefix(prefix.as_bytes())?)
                    .into();
            let (created, changed) = (number(&it["create_revision"]), number(&it["mod_revision"]));
            Some(Entry { name, value: decode(&it["value"])?, created, changed })
        };
        let entries =
            reply["kvs"].as_array().into_iter().flatten().map(entry).collect::<Option<_>>();
        Ok(Listing { revision: revision_of(&reply)?, entries: entries.ok_or_else(Error::shape)? })
    }

    /// Returns when a key with the prefix may have changed since `seen`. It has no limit of time.
    pub async fn await_change(&self, prefix: &str, seen: Revision) -> Result<(), Error> {
        let mut range = range_of(prefix);
        range["start_revision"] = (seen + 1).to_string().into();
        let is_news = |reply: &Value| {
            reply["result"]["created"] != true || reply["result"]["canceled"] == true
        };
        self.stream("watch", &json!({ "create_request": range }), is_news).await.map(drop)
    }
}

fn range_of(prefix: &str) -> Value {
    let stem = prefix.strip_suffix('/').expect("a prefix ends with a slash");
    // The next byte after a slash.
    json!({ "key": encode(prefix), "range_end": encode(&format!("{stem}0")) })
}

fn revision_of(reply: &Value) -> Result<Revision, Error> {
    Some(number(&reply["header"]["revision"])).filter(|&it| it > 0).ok_or_else(Error::shape)
}

/// The gateway writes these as strings, and leaves out whatever is zero or empty.
fn number(value: &Value) -> i64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn seconds(value: &Value) -> Option<Duration> {
    u32::try_from(number(value)).ok().filter(|&it| it > 0).map(|it| Duration::from_secs(it.into()))
}

fn encode(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn decode(value: &Value) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(value.as_str().unwrap_or_default()).ok()
}
