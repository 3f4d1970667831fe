//! LZF compression. The `lzf` crate is deprecated, and clears 512 KB for each string it compresses.
//!
//! A stream is a run of instructions, each of which appends to the output:
//!
//! | Bits | Appends |
//! |---|---|
//! | `000LLLLL` | the next L + 1 bytes |
//! | `LLLDDDDD DDDDDDDD` | L + 2 bytes, from D + 1 bytes back |
//! | `111DDDDD LLLLLLLL DDDDDDDD` | L + 9 bytes, from D + 1 bytes back |

const LITERALS_MAX: usize = 32;
const DISTANCE_MAX: usize = 1 << 13;
const MATCH_MIN: usize = 3;
const LONG_MATCH_MIN: usize = 9;
const MATCH_MAX: usize = LONG_MATCH_MIN + 255;

/// The longest match takes three bytes, and no instruction gives more for its size.
const EXPANSION_MAX: usize = MATCH_MAX / 3;

/// Replaces `out` with the expansion of `input`. `None` unless that is exactly `len` bytes.
pub(crate) fn expand(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if input.is_empty() || len > input.len().saturating_mul(EXPANSION_MAX) {
        return None;
    }
    out.clear();
    out.reserve_exact(len);
    let mut next_bytes = |count: usize| input.split_off(..count);
    while let Some(&[control]) = next_bytes(1) {
        let (control, room) = (usize::from(control), len - out.len());
        if control < LITERALS_MAX {
            out.extend_from_slice(next_bytes(control + 1).filter(|_| control < room)?);
            continue;
        }
        let mut count = (control >> 5) + 2;
        if count == LONG_MATCH_MIN {
            count += usize::from(next_bytes(1)?[0]);
        }
        let distance = ((control & 0x1f) << 8 | usize::from(next_bytes(1)?[0])) + 1;
        let start = out.len().checked_sub(distance).filter(|_| count <= room)?;
        // A match may run into its own output, which then repeats.
        while count > 0 {
            let step = count.min(out.len() - start);
            out.extend_from_within(start..start + step);
            count -= step;
        }
    }
    (out.len() == len).then_some(())
}

/// Keeps its buffers from one string to the next.
#[derive(Default)]
pub(crate) struct Compressor {
    /// Where each hash of three bytes was last seen.
    seen: Vec<u32>,
    out: Vec<u8>,
}

impl Compressor {
    /// The result may be longer than `input`.
    pub(crate) fn compress(&mut self, input: &[u8]) -> &[u8] {
        // The table is cleared for each string, so a short string gets a small one.
        let slots = input.len().clamp(64, 2 * DISTANCE_MAX).next_power_of_two();
        self.seen.clear();
        self.seen.resize(slots, 0);
        self.out.clear();

        let (mut written, mut at) = (0, 0);
        while let Some(&[a, b, c]) = input.get(at..at + MATCH_MIN) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1) >> 16;
            let slot = &mut self.seen[hash as usize & (slots - 1)];
            let earlier = std::mem::replace(slot, at as u32) as usize;
            let pairs = input[earlier..].iter().zip(&input[at..]).take(MATCH_MAX);
            let is_near = (1..=DISTANCE_MAX).contains(&(at - earlier));
            let count = if is_near { pairs.take_while(|(old, new)| old == new).count() } else { 0 };
            if count < MATCH_MIN {
                // The stride grows while nothing matches, to get through random data quickly.
                at += 1 + ((at - written) / 64).min(32);
                continue;
            }
            self.literals(&input[written..at]);
            self.repeat(at - earlier, count);
            at += count;
            written = at;
        }
        self.literals(&input[written..]);
        &self.out
    }

    fn literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(LITERALS_MAX) {
            self.out.push(run.len() as u8 - 1);
            self.out.extend_from_slice(run);
        }
    }

    fn repeat(&mut self, distance: usize, count: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match count.checked_sub(LONG_MATCH_MIN) {
            Some(more) => self.out.extend([0xe0 | high, more as u8, low]),
            None => self.out.extend([(count as u8 - 2) << 5 | high, low]),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn expanded(input: &[u8], len: usize) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        expand(input, len, &mut out).map(|()| out)
    }

    #[test]
    fn expands_what_it_compresses() {
        let (mut rng, mut compressor) = (Rng::with_seed(1), Compressor::default());
        for _ in 0..300 {
            let (letters, period) = (1 << rng.u8(..=8), 1 << rng.u8(..=14));
            let unit: Vec<_> =
                (0..period + rng.usize(..2)).map(|_| rng.u16(..letters) as u8).collect();
            let len = 1 << rng.u8(1..16);
            let input: Vec<_> = unit.into_iter().cycle().take(rng.usize(1..len)).collect();
            assert_eq!(expanded(compressor.compress(&input), input.len()), Some(input));
        }
    }

    #[test]
    fn a_run_comes_close_to_the_greatest_expansion() {
        let run = vec![7; 100_000];
        let compressed = Compressor::default().compress(&run).to_vec();
        assert_eq!(run.len() / compressed.len(), EXPANSION_MAX - 1);
        assert_eq!(expanded(&compressed, run.len()), Some(run));
    }

    #[test]
    fn refuses_a_stream_that_does_not_add_up() {
        assert_eq!(expanded(b"\x01ab\x60\x01", 7).unwrap(), b"abababa");
        for (input, len) in [
            (&b"\x01ab\x60\x01"[..], 6),
            (b"\x01ab\x60\x01", 8),
            (b"\x01ab\x60\x02", 7),
            (b"\x01ab\x60", 7),
            (b"\x01ab\xe0\x00", 11),
            (b"\x01ab", 1),
            (b"\x02ab", 3),
            (b"\x01ab", usize::MAX),
            (b"", 0),
        ] {
            assert_eq!(expanded(input, len), None, "{input:?} to {len} bytes");
        }
    }
}
