//! The SHA-1 digest that names a script.

use std::fmt;

use sha1::{Digest, Sha1};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 20]);

impl Sha {
    pub fn of(body: &[u8]) -> Self {
        Self(Sha1::digest(body).into())
    }

    /// Reads 40 hexadecimal digits in any letter case.
    pub fn parse(hex: &[u8]) -> Option<Self> {
        let hex: &[u8; 40] = hex.try_into().ok()?;
        // Without branches, so that the compiler can do many digits at once.
        let is_valid = hex.iter().fold(true, |all, digit| all & digit.is_ascii_hexdigit());
        let digits = hex.map(|digit| (digit & 15) + 9 * (digit >> 6));
        is_valid.then(|| Self(std::array::from_fn(|at| digits[2 * at] << 4 | digits[2 * at + 1])))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn hex(&self) -> [u8; 40] {
        std::array::from_fn(|place| {
            let byte = self.0[place / 2];
            b"0123456789abcdef"[usize::from(if place % 2 == 0 { byte >> 4 } else { byte & 15 })]
        })
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&String::from_utf8_lossy(&self.hex()))
    }
}

impl fmt::Debug for Sha {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_is_read_in_any_case_and_shown_in_lower() {
        let hex = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
        assert_eq!(Sha::of(b"return 1").to_string(), hex);
        assert_eq!(Sha::parse(hex.to_uppercase().as_bytes()), Some(Sha::of(b"return 1")));
        assert_eq!(Sha::parse(&hex.as_bytes()[1..]), None);
        assert_eq!(Sha::parse(hex.replace('e', "g").as_bytes()), None);
    }
}
