//! Sends one command many times. In its words, `#` stands for the number of the request, in 12 digits, and `%` for a tenth of that.

use std::io::{self, Read, Write};

use resp::{Framer, write_request};

const PIPELINE: u64 = 256;

pub fn run(port: u16, count: u64, words: &[&str]) -> io::Result<()> {
    let (mut stream, mut template) = (crate::connect(port)?, Vec::new());
    let widened =
        words.iter().map(|word| word.replace('#', &"#".repeat(12)).replace('%', &"%".repeat(12)));
    write_request(&mut template, widened);
    let ends = |at: &usize| b"#%".contains(&template[*at]) && template[at + 1] != template[*at];
    let places: Vec<_> =
        (0..template.len()).filter(ends).map(|at| (at, template[at] == b'%')).collect();

    let (mut requests, mut input, mut owed) = (Vec::new(), Vec::new(), 0);
    for first in (0..count).step_by(PIPELINE as usize) {
        requests.clear();
        for number in first..count.min(first + PIPELINE) {
            for &(end, is_tenth) in &places {
                let mut rest = if is_tenth { number / 10 } else { number };
                for digit in template[end - 11..=end].iter_mut().rev() {
                    (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
                }
            }
            requests.extend(&template);
        }
        stream.write_all(&requests)?;
        // The server has the next batch while this reads the replies to the last.
        read_replies(
            &mut stream,
            &mut input,
            std::mem::replace(&mut owed, PIPELINE.min(count - first)),
        )?;
    }
    read_replies(&mut stream, &mut input, owed)
}

fn read_replies(stream: &mut impl Read, input: &mut Vec<u8>, mut count: u64) -> io::Result<()> {
    let (mut start, mut block) = (0, [0; 16 * 1024]);
    while count > 0 {
        match Framer::default().advance(&input[start..]).map_err(io::Error::other)? {
            (length, true) if input[start] == b'-' => {
                return Err(io::Error::other(
                    input[start..start + length].escape_ascii().to_string(),
                ));
            }
            (length, true) => (start, count) = (start + length, count - 1),
            _ => match stream.read(&mut block)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => input.extend(&block[..length]),
            },
        }
    }
    input.drain(..start);
    Ok(())
}
