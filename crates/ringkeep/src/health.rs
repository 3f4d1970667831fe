//! `ringkeep health`: asks a running server for `/health`, so that its image needs no HTTP client.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use config::Config;

const PATIENCE: Duration = Duration::from_secs(5);
const RESPONSE_BYTES_MAX: u64 = 64 * 1024;

pub fn run(config: &Config) -> Result<(), String> {
    if config.metrics_port == 0 {
        return Err("this needs the server's 'metrics-port'".into());
    }
    let address =
        SocketAddr::new(config::local_ip(config.metrics_addresses()), config.metrics_port);
    let response = ask(address).map_err(|error| format!("cannot ask {address}: {error}"))?;
    let body = response
        .split_once("\r\n\r\n")
        .map_or("its answer is not HTTP", |(_, body)| body.trim_end());
    match response.split(' ').nth(1) {
        Some("200") => {
            println!("{body}");
            Ok(())
        }
        _ => Err(format!("the server is not healthy: {body}")),
    }
}

fn ask(address: SocketAddr) -> io::Result<String> {
    let (mut stream, mut response) =
        (TcpStream::connect_timeout(&address, PATIENCE)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /health HTTP/1.0\r\n\r\n")?;
    stream.take(RESPONSE_BYTES_MAX).read_to_string(&mut response).map(|_| response)
}
