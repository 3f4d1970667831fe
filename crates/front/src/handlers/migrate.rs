//! `MIGRATE`. As in Redis it is atomic, and so waits for the other server while it holds its keys'
//! shards, and with them one worker.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use commands::{Categories, KeyUse, Keys};
use keyspace::{Db, Free};
use rdb::Compression;

use super::prelude::*;

/// The target's replies are read after this many requests, so that neither side's buffers fill.
const WINDOW_KEYS: usize = 256;

const LINE_BYTES_MAX: u64 = 1024;

pub(super) const COMMANDS: &[FrontCommand] = &[FrontCommand::new(
    "migrate",
    AtLeast(6),
    OnKeys(migrate),
)
.flags(&[Flags::WRITE])
.category(Categories::DANGEROUS)
.keys(Keys::At(3), KeyUse::RW_ACCESS_DELETE)
.keys(
    Keys::After("KEYS", |args| Options::parse(args).ok()?.keyword_at),
    KeyUse::RW_ACCESS_DELETE.union(KeyUse::INCOMPLETE),
)
.doc(
    "host port key index milliseconds [COPY] [REPLACE] [AUTH password | AUTH2 username password] \
         [KEYS key...]",
    "Moves keys to another server.",
)];

#[derive(Default)]
struct Options<'a> {
    copy: bool,
    replace: bool,
    credentials: Option<Args<'a>>,
    /// The position of `KEYS`.
    keyword_at: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Result<Self, CommandError> {
        let (mut options, mut position) = (Self::default(), 6);
        while position < args.len() && options.keyword_at.is_none() {
            let is = |keyword| args.is(position, keyword);
            if is("copy") {
                options.copy = true;
            } else if is("replace") {
                options.replace = true;
            } else if is("auth") || is("auth2") {
                let count = 1 + usize::from(is("auth2"));
                args.word(position + count)?;
                options.credentials = Some(args.from(position + 1).take(count));
                position += count;
            } else if is("keys") && args[3].is_empty() {
                options.keyword_at = Some(position);
            } else {
                return Err(if is("keys") {
                    CommandError::MIGRATE_KEY_AND_KEYS
                } else {
                    CommandError::SYNTAX
                });
            }
            position += 1;
        }
        Ok(options)
    }
}

fn migrate(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let options = Options::parse(args)?;
    let millis = args.integer(5)?;
    args.integer(4)?;
    let named = options.keyword_at.map_or(args.from(3).take(1), |at| args.from(at + 1));
    let keys: Vec<&[u8]> = named.iter().filter(|key| db.read(key).exists()).collect();
    if keys.is_empty() {
        out.simple("NOKEY");
        return Ok(());
    }
    let timeout = Duration::from_millis(if millis > 0 { millis as u64 } else { 1000 });
    let mut target =
        Target::connect(&args[1], &args[2], timeout).ok_or(CommandError::MIGRATE_CANNOT_CONNECT)?;
    // No key is sent until these have worked, or it could land in the wrong database.
    if let Some(credentials) = options.credentials {
        target.send(&[&b"AUTH"[..]].into_iter().chain(credentials.iter()).collect::<Vec<_>>())?;
        target.reply()??;
    }
    target.send(&[b"SELECT", &args[4]])?;
    target.reply()??;

    let (mut moved, mut refusal) = (Vec::new(), Ok(()));
    let exchanged = keys.chunks(WINDOW_KEYS).try_for_each(|window| {
        window.iter().try_for_each(|key| target.restore(db, key, options.replace))?;
        window.iter().try_for_each(|key| {
            match target.reply()? {
                Ok(()) => moved.push(key),
                refused => refusal = refusal.clone().and(refused),
            }
            Ok(())
        })
    });
    for key in moved.into_iter().filter(|_| !options.copy) {
        db.write(key).remove(Free::Lazily);
    }
    refusal.and(exchanged)?;
    ok(out)
}

struct Target(BufReader<TcpStream>);

impl Target {
    fn connect(host: &[u8], port: &[u8], timeout: Duration) -> Option<Self> {
        let (host, port) =
            (str::from_utf8(host).ok()?, str::from_utf8(port).ok()?.parse::<u16>().ok()?);
        let mut addresses = (host, port).to_socket_addrs().ok()?;
        let stream =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok())?;
        stream.set_read_timeout(Some(timeout)).and(stream.set_write_timeout(Some(timeout))).ok()?;
        stream.set_nodelay(true).ok()?;
        Some(Self(BufReader::new(stream)))
    }

    fn restore(&mut self, db: &Db<'_>, key: &[u8], replace: bool) -> Outcome {
        let found = db.peek(key);
        let payload = rdb::dump(found.value().expect("the key was just read"), Compression::Lzf);
        let millis =
            found.deadline().map_or(0, |it| it.0.saturating_sub(db.now().0).max(1)).to_string();
        let words: [&[u8]; 5] = [b"RESTORE", key, millis.as_bytes(), &payload, b"REPLACE"];
        self.send(&words[..4 + usize::from(replace)])
    }

    fn send(&mut self, words: &[&[u8]]) -> Outcome {
        let mut request = Reply::default();
        request.bulks(words.iter());
        self.0
            .get_mut()
            .write_all(request.as_bytes())
            .map_err(|_: io::Error| CommandError::MIGRATE_CANNOT_WRITE)
    }

    /// The inner error is the target's own. Only `+OK` allows a key to be deleted here.
    fn reply(&mut self) -> Result<Outcome, CommandError> {
        let mut line = Vec::new();
        let read = (&mut self.0).take(LINE_BYTES_MAX).read_until(b'\n', &mut line);
        match (read, line.strip_suffix(b"\r\n")) {
            (Ok(_), Some(b"+OK")) => Ok(Ok(())),
            (Ok(_), Some([b'-', error @ ..])) => {
                Ok(Err(CommandError::joined(&[b"Target instance replied with error: ", error])))
            }
            _ => Err(CommandError::MIGRATE_CANNOT_READ),
        }
    }
}
