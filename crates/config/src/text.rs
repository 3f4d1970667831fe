//! Spelling values for files and for messages.

use std::io;

/// How much of a user's text a message repeats.
const SHOWN_BYTES_MAX: usize = 200;

/// Spells `word` in ASCII so that `resp::split_words` reads it back.
pub fn quote(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\#".contains(byte);
    if !word.is_empty() && word.iter().all(is_plain) {
        String::from_utf8_lossy(word).into_owned()
    } else {
        format!("\"{}\"", word.escape_ascii())
    }
}

/// Makes `text` fit for one line of a log: short, and with no control characters.
pub fn printable(text: &[u8]) -> String {
    let (start, rest) = text.split_at(text.len().min(SHOWN_BYTES_MAX));
    let mut shown = String::new();
    for character in String::from_utf8_lossy(start).chars() {
        match character {
            '\t' => shown.push(' '),
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    if rest.is_empty() { shown } else { shown + "..." }
}

/// The one of `names` that `word` resembles most, if it resembles any.
pub fn closest(word: &[u8], names: impl Iterator<Item = &'static str>) -> Option<&'static str> {
    let word = printable(word).to_lowercase().replace('_', "-");
    names
        .filter(|name| word.len() <= 2 * name.len())
        .map(|name| (strsim::normalized_damerau_levenshtein(&word, name), name))
        .filter(|(likeness, _)| *likeness >= 0.55)
        // The first of equals, so that an honoured directive wins a tie.
        .min_by(|(a, _), (b, _)| b.total_cmp(a))
        .map(|(_, name)| name)
}

/// The system's words for `error`, without the number that Rust appends and Redis does not.
pub fn os_reason(error: &io::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.find(" (os error").unwrap_or(text.len()));
    text
}
