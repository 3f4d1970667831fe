//! Finds where another server's replies end, without decoding or keeping them.

use memchr::memchr;

use crate::parse_integer;

/// The longest line that announces a length.
const HEADER_BYTES_MAX: usize = 24;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its reply is not RESP")]
pub struct NotResp;

/// It resumes, so a reply may arrive in any pieces, and it counts nested items instead of recursing.
#[derive(Debug, Default)]
pub struct Framer {
    /// The items that the current reply has yet to begin, besides the one that is being read.
    items_left: u64,
    within: Within,
}

#[derive(Clone, Copy, Debug, Default)]
enum Within {
    #[default]
    Nothing,
    Line,
    /// With the bytes that are left of it, and of its line end.
    String(usize),
}

impl Framer {
    /// Reads up to the end of one reply. Returns how many bytes belong to it, and whether they
    /// complete it. A header that is cut short is left over, to be offered again with its rest.
    #[inline]
    pub fn advance(&mut self, bytes: &[u8]) -> Result<(usize, bool), NotResp> {
        let mut at = 0;
        loop {
            let rest = &bytes[at..];
            match self.within {
                Within::Nothing => {
                    let Some(length) = self.begin_item(rest)? else { return Ok((at, false)) };
                    at += length;
                    if !matches!(self.within, Within::Nothing) {
                        continue;
                    }
                }
                Within::Line => match memchr(b'\n', rest) {
                    Some(end) => at += end + 1,
                    None => return Ok((bytes.len(), false)),
                },
                Within::String(left) if left > rest.len() => {
                    self.within = Within::String(left - rest.len());
                    return Ok((bytes.len(), false));
                }
                Within::String(left) => at += left,
            }
            self.within = Within::Nothing;
            let Some(left) = self.items_left.checked_sub(1) else { return Ok((at, true)) };
            self.items_left = left;
        }
    }

    /// Returns how many bytes it took.
    #[inline]
    fn begin_item(&mut self, bytes: &[u8]) -> Result<Option<usize>, NotResp> {
        let Some(&kind) = bytes.first() else { return Ok(None) };
        match kind {
            b'+' | b'-' | b':' | b'_' | b'#' | b',' | b'(' => {
                self.within = Within::Line;
                return Ok(Some(1));
            }
            b'$' | b'=' | b'!' | b'*' | b'~' | b'>' | b'%' | b'|' => {}
            _ => return Err(NotResp),
        }
        let Some(end) = bytes.iter().take(HEADER_BYTES_MAX).position(|&byte| byte == b'\n') else {
            return if bytes.len() < HEADER_BYTES_MAX { Ok(None) } else { Err(NotResp) };
        };
        let length = bytes[1..end].strip_suffix(b"\r").and_then(parse_integer).ok_or(NotResp)?;
        let items = match (kind, length) {
            (b'$' | b'*', -1) => 0,
            (_, ..0) => return Err(NotResp),
            (b'$' | b'=' | b'!', _) => {
                self.within = Within::String(length as usize + 2);
                0
            }
            (b'%', _) => 2 * length as u64,
            // The item that the attributes describe follows them.
            (b'|', _) => 2 * length as u64 + 1,
            _ => length as u64,
        };
        self.items_left = self.items_left.checked_add(items).ok_or(NotResp)?;
        Ok(Some(end + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: &[&str] = &[
        "+OK|",
        "-ERR no|",
        "$-1|",
        "*-1|",
        "*0|",
        "$0||",
        "$6|*1|ab|",
        "*3|:1|*2|_|$1|a|%1|#t|~1|,1.5|",
        "=5|txt:a|",
        "!1|+a|+b|(12|",
    ];

    #[test]
    fn replies_end_in_the_same_places_however_they_are_cut() {
        let replies = REPLIES.iter().map(|it| it.replace('|', "\r\n").replace('!', "|"));
        let replies: Vec<_> = replies.map(String::into_bytes).collect();
        let stream = replies.concat();
        for step in 1..=stream.len() {
            let (mut framer, mut found, mut start, mut at) = (Framer::default(), vec![], 0, 0);
            for arrived in (step..stream.len()).step_by(step).chain([stream.len()]) {
                loop {
                    let (length, is_whole) = framer.advance(&stream[at..arrived]).unwrap();
                    at += length;
                    if !is_whole {
                        break;
                    }
                    found.push(&stream[std::mem::replace(&mut start, at)..at]);
                }
            }
            assert_eq!(found, replies, "in pieces of {step}");
        }
    }

    #[test]
    fn other_protocols_are_refused() {
        let huge = "%9223372036854775807\r\n".repeat(2);
        for text in ["HTTP/1.1 400", "$x\r\n", "$\n", "*-2\r\n", "~-1\r\n", &"$1".repeat(12), &huge]
        {
            assert_eq!(Framer::default().advance(text.as_bytes()), Err(NotResp), "{text}");
        }
    }
}
