//! What other threads have for one client, apart from the messages of channels.

use std::sync::Arc;

use resp::{Protocol, Reply};

use super::{Client, Signal};
use crate::session::Session;

/// What a letter costs besides its text.
const OVERHEAD_BYTES: usize = 64;

/// It is encoded by the connection, which alone knows its protocol.
pub(crate) enum Letter {
    /// For `MONITOR`.
    Command(Arc<str>),
    /// No keys stand for all of them.
    Invalidation { keys: Vec<Box<[u8]>>, is_redirected: bool },
    /// The client with this id was to get the invalidations, and is gone.
    RedirectBroken(u64),
}

#[derive(Default)]
pub(super) struct Mail {
    letters: Vec<Letter>,
    bytes: usize,
    has_overflowed: bool,
}

impl Client {
    /// A client that lets more than `bytes_max` pile up is closed, as for its replies.
    pub(crate) fn post(&self, letter: Letter, bytes_max: usize) {
        let mut mail = self.mail.lock();
        mail.bytes += match &letter {
            Letter::Command(line) => OVERHEAD_BYTES + line.len(),
            Letter::Invalidation { keys, .. } => {
                keys.iter().map(|key| OVERHEAD_BYTES + key.len()).sum()
            }
            Letter::RedirectBroken(_) => OVERHEAD_BYTES,
        };
        mail.has_overflowed |= (1..mail.bytes).contains(&bytes_max);
        if !mail.has_overflowed {
            mail.letters.push(letter);
        }
        drop(mail);
        self.signal(Signal::Mail);
    }
}

impl Session {
    pub(crate) fn read_mail(&mut self, out: &mut Reply) {
        let mail = std::mem::take(&mut *self.client.mail.lock());
        if mail.has_overflowed {
            return out.overflow();
        }
        out.set_protocol(self.status.protocol);
        mail.letters.into_iter().for_each(|letter| self.write_letter(letter, out));
    }

    fn write_letter(&mut self, letter: Letter, out: &mut Reply) {
        let is_resp3 = self.status.protocol == Protocol::Resp3;
        match letter {
            Letter::Command(line) if self.status.is_monitor => out.simple(&line),
            Letter::Command(_) => {}
            Letter::Invalidation { keys, is_redirected } => {
                let head: &[&str] = match is_resp3 {
                    true => &["invalidate"],
                    false if is_redirected && self.subscriber.is_some() => {
                        &["message", "__redis__:invalidate"]
                    }
                    false => return,
                };
                out.push(head.len() + 1);
                head.iter().for_each(|word| out.bulk(word));
                if keys.is_empty() { out.null() } else { out.bulks(keys.iter()) }
            }
            Letter::RedirectBroken(id) => {
                self.status.tracking.iter_mut().for_each(|it| it.is_redirect_broken = true);
                self.publish();
                if is_resp3 {
                    out.push(2);
                    out.bulk("tracking-redir-broken");
                    out.integer(id as i64);
                }
            }
        }
    }
}
