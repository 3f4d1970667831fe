//! Splits a line into words, with the quoting that inline commands and `redis.conf` share.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits `line` at white space.
///
/// Double quotes understand `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`; single quotes only `\'`.
/// A quote may open inside a word, but a closing quote must end the word.
pub fn split_words(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        let bare = rest.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count();
        let mut word = rest[..bare].to_vec();
        rest = &rest[bare..];
        if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
            rest = read_quoted(*quote, quoted, &mut word)?;
        }
        words.push(word);
    }
    Ok(words)
}

/// Appends the text up to the closing `quote` to `word`, and returns what follows it.
fn read_quoted<'a>(
    quote: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let (Some(high), Some(low)) = (hex_digit(*high), hex_digit(*low)) =>
            {
                (high << 4 | low, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                let ends_word = rest.first().is_none_or(|&next| is_space(next));
                return if ends_word { Ok(rest) } else { Err(UnbalancedQuotes) };
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return Err(UnbalancedQuotes),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

fn hex_digit(byte: u8) -> Option<u8> {
    char::from(byte).to_digit(16).map(|digit| digit as u8)
}

/// C's `isspace`, which unlike Rust's includes the vertical tab.
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &str) -> Vec<String> {
        let words = split_words(line.as_bytes()).unwrap();
        words.into_iter().map(|word| String::from_utf8(word).unwrap()).collect()
    }

    #[test]
    fn quotes_group_and_unescape() {
        assert_eq!(split("  set\tk  v \r"), ["set", "k", "v"]);
        assert_eq!(split(r#"a "b c" 'd e' """#), ["a", "b c", "d e", ""]);
        assert_eq!(split(r#""\x41\n\"\xZ" '\n\''"#), ["A\n\"xZ", r"\n'"]);
        assert_eq!(split(r#"key"with space""#), ["keywith space"]);
        assert!(split("   ").is_empty());
    }

    #[test]
    fn quotes_must_close_and_end_the_word() {
        for line in [r#""open"#, "'open", r#""a"b"#, "'a'b", r#""a\"#] {
            assert_eq!(split_words(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }
}
