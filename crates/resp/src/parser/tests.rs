use super::*;

const LIMITS: Limits =
    Limits { bulk_bytes_max: 1 << 20, request_bytes_max: 2 << 20, authenticated: true };

type Parsed = Vec<Vec<Vec<u8>>>;

/// Feeds `input` in pieces whose sizes `piece` picks.
fn parse_in_pieces(
    mut input: &[u8],
    limits: Limits,
    mut piece: impl FnMut() -> usize,
) -> (Parsed, Option<ProtocolError>) {
    let (mut parser, mut parsed) = (Parser::default(), Parsed::new());
    while !input.is_empty() {
        let (read, rest) = input.split_at(piece().min(input.len()));
        input = rest;
        parser.read_buffer().extend_from_slice(read);
        loop {
            match parser.next(limits) {
                Ok(Some(request)) => {
                    parsed.push(parser.requests().args(request).iter().map(Vec::from).collect());
                }
                Ok(None) => break,
                Err(error) => return (parsed, Some(error)),
            }
        }
        parser.discard_parsed();
    }
    (parsed, None)
}

fn parse(input: &[u8]) -> (Parsed, Option<ProtocolError>) {
    parse_in_pieces(input, LIMITS, || usize::MAX)
}

#[test]
fn reads_arrays_and_inline_commands_and_skips_empty_ones() {
    let input = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n\r\n*0\r\n*-1\r\nSET k \"a\\x00 b\"\r\nPING\n";
    let expected: [&[&[u8]]; 3] = [&[b"GET", b""], &[b"SET", b"k", b"a\0 b"], &[b"PING"]];
    for piece in 1..=input.len() {
        let (parsed, error) = parse_in_pieces(input, LIMITS, || piece);
        assert_eq!(parsed, expected);
        assert_eq!(error, None);
    }
}

#[test]
fn names_what_is_malformed() {
    let long = |prefix: &str| format!("{prefix}{}", "1".repeat(LINE_BYTES_MAX + 1));
    for (input, error) in [
        ("*x\r\n".into(), ProtocolError::InvalidCount),
        ("*2147483648\r\n".into(), ProtocolError::InvalidCount),
        ("*1\r\n+OK\r\n".into(), ProtocolError::ExpectedBulk(b'+')),
        ("*1\r\n\r\n".into(), ProtocolError::ExpectedBulk(b'\r')),
        ("*1\r\n$-1\r\n".into(), ProtocolError::InvalidLength),
        ("*1\r\n$01\r\n".into(), ProtocolError::InvalidLength),
        ("*1\r\n$1048577\r\n".into(), ProtocolError::InvalidLength),
        ("GET \"k\r\n".into(), ProtocolError::UnbalancedQuotes),
        (format!("*999999\r\n{}", "$0\r\n\r\n".repeat(100_000)), ProtocolError::RequestTooLarge),
        (long(""), ProtocolError::InlineTooLong),
        (long("*"), ProtocolError::CountLineTooLong),
        (long("*1\r\n$"), ProtocolError::LengthLineTooLong),
    ] {
        assert_eq!(parse(input.as_bytes()).1, Some(error));
    }
}

#[test]
fn strangers_get_tighter_limits() {
    let limits = Limits { authenticated: false, ..LIMITS };
    let error = |input: &[u8]| parse_in_pieces(input, limits, || usize::MAX).1;
    assert_eq!(error(b"*11\r\n"), Some(ProtocolError::AnonymousCount));
    assert_eq!(error(b"*1\r\n$16385\r\n"), Some(ProtocolError::AnonymousLength));
    assert_eq!(error(b"*10\r\n$16384\r\n"), None);
}

#[test]
fn announced_lengths_reserve_nothing() {
    let mut parser = Parser::default();
    parser.read_buffer().extend_from_slice(b"*2000000000\r\n$1000000\r\nabc");
    assert_eq!(parser.next(LIMITS), Ok(None));
    assert!(parser.requests().heap_bytes() <= READ_BYTES);
}

#[test]
fn a_large_request_gives_its_room_back() {
    let mut parser = Parser::default();
    let request = format!("*1\r\n$1000000\r\n{}\r\n*1", "x".repeat(1_000_000));
    parser.read_buffer().extend_from_slice(request.as_bytes());
    assert!(parser.next(LIMITS).unwrap().is_some());
    assert_eq!(parser.next(LIMITS), Ok(None));
    parser.discard_parsed();
    assert!(parser.requests().heap_bytes() < 200_000);
}

#[test]
fn the_result_does_not_depend_on_how_the_bytes_arrive() {
    const FRAGMENTS: [&[u8]; 12] = [
        b"*1\r\n$1\r\na\r\n",
        b"*2\r\n$2\r\n\r\n\r\n$10\r\n0123456789\r\n",
        b"PING\r\n",
        b"*2\r\n",
        b"$1\r\n",
        b"a",
        b"\r\n",
        b"\n",
        b"*",
        b"1",
        b"\"",
        b" ",
    ];
    for seed in 0..5000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let fragments = (0..rng.usize(..12)).map(|_| FRAGMENTS[rng.usize(..FRAGMENTS.len())]);
        let input = fragments.collect::<Vec<_>>().concat();
        let in_pieces = parse_in_pieces(&input, LIMITS, || rng.usize(1..8));
        assert_eq!(in_pieces, parse(&input), "seed {seed}");
    }
}
