//! The parts of the benchmarks that Python is too slow for.

mod fill;
mod floor;
mod ring_floor;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::ExitCode;
use std::time::{Duration, Instant};

const USAGE: &str = "usage: bench-tools fill PORT COUNT WORD...
       bench-tools probe PORT
       bench-tools floor PORT epoll|io_uring";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let outcome = match (&arguments[..], arguments.get(1).and_then(|port| port.parse().ok())) {
        (["fill", _, count, words @ ..], Some(port)) if let Ok(count) = count.parse() => {
            fill::run(port, count, words)
        }
        (["probe", _], Some(port)) => probe(port),
        (["floor", _, "epoll"], Some(port)) => floor::run(port),
        (["floor", _, "io_uring"], Some(port)) => ring_floor::run(port),
        _ => Err(io::Error::other(USAGE)),
    };
    outcome
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn connect(port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true).map(|()| stream)
}

/// Reads a key that is not there, twice a millisecond, until its standard input ends. Then prints each wait in microseconds.
fn probe(port: u16) -> io::Result<()> {
    let (mut stream, mut waits) = (connect(port)?, Vec::new());
    let input = std::thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    while !input.is_finished() {
        let start = Instant::now();
        stream.write_all(b"*2\r\n$3\r\nGET\r\n$5\r\nprobe\r\n")?;
        stream.read_exact(&mut [0; b"$-1\r\n".len()])?;
        waits.push(start.elapsed().as_micros().to_string());
        std::thread::sleep(Duration::from_micros(500));
    }
    writeln!(io::stdout(), "{}", waits.join(" "))
}
