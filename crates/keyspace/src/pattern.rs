//! Redis's glob patterns: `*`, `?`, `[set]`, `[^set]`, `[a-z]` and `\` to escape.

/// A match takes at most pattern length times text length steps, and no memory.
#[derive(Clone, Copy, Debug)]
pub struct Pattern<'a>(&'a [u8]);

impl<'a> Pattern<'a> {
    /// Every byte string is a pattern.
    pub fn new(pattern: &'a [u8]) -> Self {
        Self(pattern)
    }

    /// For channels, Redis does not let even a lone star match the empty name.
    pub fn matches_channel(self, name: &[u8]) -> bool {
        self.matches(name) && (self.0.is_empty() || !name.is_empty())
    }

    pub fn matches(self, text: &[u8]) -> bool {
        // Redis lets a lone star match the empty text, but not a run of them.
        if self.0 == b"*" || text.is_empty() {
            return self.0 == b"*" || self.0.is_empty();
        }
        let (mut pattern, mut text) = (self.0, text);
        // What follows the last star, and the text it was last tried on. An earlier star never
        // needs another try: whatever more it could take, the last one can take instead.
        let mut retry: Option<(&[u8], &[u8])> = None;
        while let [byte, rest @ ..] = text {
            if let [b'*', after @ ..] = pattern {
                if after.is_empty() {
                    return true;
                }
                pattern = after;
                retry = Some((pattern, text));
            } else if let Some(after) = match_one(pattern, *byte) {
                (pattern, text) = (after, rest);
            } else if let Some((after_star, [_, later @ ..])) = retry {
                (pattern, text) = (after_star, later);
                retry = Some((pattern, text));
            } else {
                return false;
            }
        }
        pattern.iter().all(|&byte| byte == b'*')
    }
}

/// If the first element of `pattern` accepts `byte`, returns the elements after it.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', set @ ..] => {
            let (found, rest) = match_set(set, byte);
            (!found, rest)
        }
        [b'[', set @ ..] => match_set(set, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    accepted.then_some(rest)
}

/// A set that is never closed runs to the end of the pattern.
fn match_set(mut set: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (accepted, rest) = match set {
            [] => return (found, set),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [first, b'-', last, rest @ ..] => {
                // The ends may come in either order, and Redis compares them as signed bytes.
                let [first, last, byte] = [*first, *last, byte].map(u8::cast_signed);
                ((first.min(last)..=first.max(last)).contains(&byte), rest)
            }
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        found |= accepted;
        set = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, text: &str) -> bool {
        Pattern::new(pattern.as_bytes()).matches(text.as_bytes())
    }

    #[test]
    fn matches_as_redis_does() {
        for (pattern, accepted, refused) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hell"),
            ("*a*b", "xaxbab", "xaxba"),
            ("a**", "a", "b"),
            ("**", "a", ""),
            ("", "", "a"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[c-a]", "b", "d"),
            (r"[\]]", "]", r"\"),
            (r"a\*", "a*", "ab"),
            (r"a\", r"a\", "a"),
            ("[ab", "b", "["),
            ("[a-]", "^", "-"),
            ("[^]", "x", ""),
        ] {
            assert!(matches(pattern, accepted), "{pattern} on {accepted}");
            assert!(!matches(pattern, refused), "{pattern} on {refused}");
        }
        assert!(matches("*", ""));
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        // With backtracking over every star, this would outlast the universe.
        assert!(!matches(&format!("{}b", "a*".repeat(5000)), &"a".repeat(20_000)));
    }
}
