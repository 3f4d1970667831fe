//! `ringkeep rehash`: starts `ARRAY REHASH` on a running proxy, and follows it to its end.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, thread};

use config::{Config, NodeLine};
use resp::{Framer, Item, ReplyReader, write_request};

use crate::progress::{self, Bar, Unit};

const PATIENCE: Duration = Duration::from_secs(30);
const REPLY_BYTES_MAX: usize = 1 << 20;

#[derive(clap::Args, Debug, PartialEq, Eq)]
#[command(after_help = "The proxy goes on if this is interrupted. ARRAY REHASH STOP stops it.")]
pub struct Target {
    /// The proxy's configuration, or its address [default: 127.0.0.1:6379]
    #[arg(value_name = "FILE | HOST:PORT")]
    place: Option<PathBuf>,
    /// One of the named arrays in the file
    #[arg(long, value_name = "NAME", requires = "place")]
    array: Option<String>,
    #[arg(long)]
    host: Option<String>,
    #[arg(long, short)]
    port: Option<u16>,
    #[arg(long)]
    user: Option<String>,
    /// [default: $REDISCLI_AUTH, or the file's requirepass]
    #[arg(long, short = 'a', alias = "requirepass")]
    password: Option<String>,
}

impl Target {
    pub fn file(&self) -> Option<PathBuf> {
        self.place.clone().filter(|_| self.given_address().is_none())
    }

    fn given_address(&self) -> Option<NodeLine> {
        let text = self.place.as_deref().filter(|it| !it.exists()).and_then(Path::to_str)?;
        NodeLine::parse(&[text]).ok().filter(|_| text.contains(':'))
    }

    fn address(&self, config: &Config) -> Result<(String, u16), String> {
        let array =
            match &self.array {
                None => config.arrays().first(),
                Some(name) => {
                    let found = config.arrays().iter().find(|array| array.label() == name);
                    Some(found.ok_or_else(|| {
                        format!("the file has no array '{}'", name.escape_debug())
                    })?)
                }
            };
        let host = config::local_ip(&config.bind);
        let named = array.filter(|array| array.port != 0);
        let port =
            named.map_or(config.port, |array| if array.is_port_tls { 0 } else { array.port });
        let (host, port) =
            self.given_address().map_or((host.to_string(), port), |it| (it.host, it.port));
        match self.port.unwrap_or(port) {
            0 => {
                Err("this needs a TCP port without TLS; otherwise send ARRAY REHASH yourself"
                    .into())
            }
            port => Ok((self.host.clone().unwrap_or(host), port)),
        }
    }
}

pub fn run(target: &Target, config: &Config) -> Result<(), String> {
    let (host, port) = target.address(config)?;
    let connected = TcpStream::connect((&*host, port))
        .and_then(|it| it.set_read_timeout(Some(PATIENCE)).map(|()| it));
    let mut proxy =
        Proxy(connected.map_err(|error| format!("cannot reach {host}:{port}: {error}"))?);
    let password =
        target.password.clone().or(env::var("REDISCLI_AUTH").ok()).map(String::into_bytes);
    if let Some(password) = password.or(config.requirepass.clone()) {
        proxy.ask(&[b"AUTH", target.user.as_deref().unwrap_or("default").as_bytes(), &password])?;
    }
    let before = proxy.status()?;
    proxy.ask(&[b"ARRAY", b"REHASH"])?;
    if before.number("previous_nodes") == 0 {
        println!("There is no previous ring, so every key is on its node.");
        return Ok(());
    }

    let (mut bar, mut last_error) = (Bar::new("rehashing", Unit::Keys), String::new());
    let after = loop {
        let status = proxy.status()?;
        bar.show(status.number("rehash_scanned_keys"), status.number("rehash_total_keys"));
        let error = status.text("rehash_error");
        if status.number("previous_nodes") == 0 {
            break status;
        } else if status.number("rehash_in_progress") == 0 {
            return Err("somebody has stopped the rehash".into());
        } else if !error.is_empty() && error != last_error {
            bar.say(
                &format!("The proxy will keep trying: {}", error.escape_debug())
                    .replace("\\'", "'"),
            );
            last_error = error.into();
        }
        thread::sleep(progress::PERIOD);
    };
    bar.finish();
    let moved = after.number("moved_keys").saturating_sub(before.number("moved_keys"));
    println!(
        "Moved {moved} keys. The array has {} nodes, and no previous ring.",
        after.number("nodes")
    );
    if let strays @ 1.. = after.number("rehash_stray_keys") {
        println!("Left {strays} keys that were on a node where no ring puts them.");
    }
    Ok(())
}

struct Proxy(TcpStream);

/// The fields of `INFO array`, without their prefix.
struct Status(HashMap<String, String>);

impl Status {
    fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }
}

impl Proxy {
    fn status(&mut self) -> Result<Status, String> {
        let text = self.ask(&[b"INFO", b"array"])?;
        let fields = text.lines().filter_map(|line| line.strip_prefix("array_")?.split_once(':'));
        Ok(Status(fields.map(|(name, value)| (name.into(), value.into())).collect()))
    }

    /// The text of the reply, if it is a bulk string.
    fn ask(&mut self, words: &[&[u8]]) -> Result<String, String> {
        let lost = |error| {
            format!(
                "lost the proxy: {error}. Once it has begun, a rehash goes on when the proxy does"
            )
        };
        match ReplyReader::new(&self.exchange(words).map_err(lost)?).item() {
            Some(Item::Error(text)) => {
                Err(format!("the server answered: {}", String::from_utf8_lossy(text)))
            }
            Some(Item::Bulk(text)) => Ok(String::from_utf8_lossy(text).into()),
            _ => Ok(String::new()),
        }
    }

    fn exchange(&mut self, words: &[&[u8]]) -> io::Result<Vec<u8>> {
        let (mut bytes, mut chunk) = (Vec::new(), [0; 16 * 1024]);
        write_request(&mut bytes, words.iter());
        self.0.write_all(&std::mem::take(&mut bytes))?;
        while !Framer::default().advance(&bytes).map_err(io::Error::other)?.1 {
            match self.0.read(&mut chunk)? {
                0 => return Err(io::Error::other("it closed the connection")),
                _ if bytes.len() > REPLY_BYTES_MAX => {
                    return Err(io::Error::other("its reply has no end"));
                }
                length => bytes.extend_from_slice(&chunk[..length]),
            }
        }
        Ok(bytes)
    }
}
