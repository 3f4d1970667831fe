//! A published message, encoded once for all its subscribers.

use resp::{Protocol, Reply};

use super::{Name, Topic};

pub(super) struct Message {
    /// The kind of channel, if it had subscribers of its own when it was published.
    pub(super) topic: Option<Topic>,
    /// The patterns that matched when it was published.
    pub(super) patterns: Vec<Name>,
    /// The channel and the payload as bulk strings, which is how every form of it ends.
    body: Vec<u8>,
    channel: std::ops::Range<usize>,
}

impl Message {
    pub(super) fn new(
        topic: Option<Topic>,
        channel: &[u8],
        payload: &[u8],
        patterns: Vec<Name>,
    ) -> Self {
        let mut body = Vec::with_capacity(channel.len() + payload.len() + 32);
        let [channel, _] = [channel, payload].map(|text| {
            let mut digits = itoa::Buffer::new();
            for part in [b"$", digits.format(text.len()).as_bytes(), b"\r\n", text, b"\r\n"] {
                body.extend_from_slice(part);
            }
            body.len() - 2 - text.len()..body.len() - 2
        });
        Self { topic, patterns, body, channel }
    }

    pub(super) fn channel(&self) -> &[u8] {
        &self.body[self.channel.clone()]
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.body.capacity() + size_of_val(&*self.patterns)
    }

    /// Writes the message for a subscriber of its channel.
    #[inline]
    pub(super) fn write(&self, out: &mut Reply) {
        out.raw(match (self.topic, out.protocol()) {
            (Some(Topic::ShardChannel), Protocol::Resp2) => b"*3\r\n$8\r\nsmessage\r\n",
            (Some(Topic::ShardChannel), Protocol::Resp3) => b">3\r\n$8\r\nsmessage\r\n",
            (_, Protocol::Resp2) => b"*3\r\n$7\r\nmessage\r\n",
            (_, Protocol::Resp3) => b">3\r\n$7\r\nmessage\r\n",
        });
        out.raw(&self.body);
    }

    pub(super) fn write_matched(&self, pattern: &[u8], out: &mut Reply) {
        out.push(4);
        out.bulk("pmessage");
        out.bulk(pattern);
        out.raw(&self.body);
    }
}
