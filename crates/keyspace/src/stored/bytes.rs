//! Numbers in LEB128, and strings behind their length.

/// Stored bytes do not mean anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

pub trait Encoder {
    fn number(&mut self, number: u64);
    fn string(&mut self, string: &[u8]);
    /// Starts a string whose length is not known yet, and returns what `end_string` needs.
    fn begin_string(&mut self) -> usize;
    fn end_string(&mut self, start: usize);
}

impl Encoder for Vec<u8> {
    #[inline]
    fn number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    #[inline]
    fn string(&mut self, string: &[u8]) {
        self.number(string.len() as u64);
        self.extend_from_slice(string);
    }

    #[inline]
    fn begin_string(&mut self) -> usize {
        self.push(0);
        self.len()
    }

    #[inline]
    fn end_string(&mut self, start: usize) {
        match self.len() - start {
            len @ ..0x80 => self[start - 1] = len as u8,
            len => {
                let mut prefix = Self::new();
                prefix.number(len as u64);
                self.splice(start - 1..start, prefix);
            }
        }
    }
}

/// What is left to read.
#[derive(Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*array)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, Malformed> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Malformed)
    }

    #[inline]
    pub fn size(&mut self) -> Result<usize, Malformed> {
        self.number()?.try_into().map_err(|_| Malformed)
    }

    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed)
    }

    #[inline]
    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.size()?;
        self.bytes(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_reads_the_same_however_it_was_written() {
        for len in [0, 127, 128, 20_000] {
            let (string, mut whole, mut late) = (vec![7; len], Vec::new(), Vec::new());
            whole.string(&string);
            let start = late.begin_string();
            late.extend(&string);
            late.end_string(start);
            assert_eq!(whole, late);
            assert_eq!(Decoder(&whole).string(), Ok(&string[..]));
            assert_eq!(Decoder(&whole[..whole.len() - 1]).string(), Err(Malformed));
        }
    }
}
