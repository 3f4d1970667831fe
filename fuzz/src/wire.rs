//! What comes from clients and from nodes. The first byte says in what pieces the rest arrives.

use resp::{Framer, Limits, Parser, ProtocolError, ReplyReader, write_request};

type Words = Vec<Vec<u8>>;

pub fn requests(input: &[u8]) {
    let [control, stream @ ..] = input else { return };
    let limits =
        Limits { bulk_bytes_max: 1000, request_bytes_max: 2000, authenticated: control & 1 == 0 };
    let whole = parse(stream, usize::MAX, limits);
    assert_eq!(parse(stream, usize::from(control / 2) + 1, limits), whole);

    let mut encoded = Vec::new();
    whole.0.iter().for_each(|words| write_request(&mut encoded, words.iter()));
    let none = Limits { bulk_bytes_max: 1 << 30, request_bytes_max: 1 << 30, authenticated: true };
    assert_eq!(parse(&encoded, usize::MAX, none), (whole.0, None));
}

fn parse(stream: &[u8], step: usize, limits: Limits) -> (Vec<Words>, Option<ProtocolError>) {
    let (mut parser, mut found) = (Parser::default(), Vec::new());
    for piece in stream.chunks(step) {
        parser.read_buffer().extend(piece);
        while let Some(parsed) = parser.next(limits).transpose() {
            match parsed {
                Ok(request) => {
                    found.push(parser.requests().args(request).iter().map(Vec::from).collect())
                }
                Err(error) => return (found, Some(error)),
            }
        }
        parser.discard_parsed();
    }
    (found, None)
}

pub fn replies(input: &[u8]) {
    let [control, stream @ ..] = input else { return };
    let (ends, is_resp) = frame(stream, usize::MAX);
    assert_eq!(frame(stream, usize::from(*control) + 1), (ends.clone(), is_resp));

    let mut reader = ReplyReader::new(stream);
    for end in ends {
        let mut items = ReplyReader::new(reader.encoded().expect("the framer has found it"));
        assert_eq!(reader.rest().len(), stream.len() - end);
        loop {
            _ = ({ items }.bulks(), { items }.integer(), { items }.encoded_bulk_or_null());
            if items.item().is_none() {
                break;
            }
        }
    }
}

/// Where each reply ends, and whether all was RESP.
fn frame(stream: &[u8], step: usize) -> (Vec<usize>, bool) {
    let (mut framer, mut ends, mut at, mut arrived) = (Framer::default(), Vec::new(), 0, 0);
    for piece in stream.chunks(step) {
        arrived += piece.len();
        loop {
            let Ok((length, is_whole)) = framer.advance(&stream[at..arrived]) else {
                return (ends, false);
            };
            at += length;
            if !is_whole {
                break;
            }
            ends.push(at);
        }
    }
    (ends, true)
}
