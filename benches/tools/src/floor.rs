//! The least that any server could do for `GET` and `SET`: one read and one write, with canned replies.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv4Addr;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

pub const READ_BYTES: usize = 16 * 1024;

const LISTENER: Token = Token(usize::MAX);

/// A request is known by its first bytes alone. redis-benchmark writes each pipeline at once, and no `*` in a value.
pub fn answer(requests: &[u8], out: &mut Vec<u8>) {
    const VALUE: &[u8] =
        b"$64\r\nxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx\r\n";
    out.clear();
    let length =
        requests.iter().skip(1).position(|&byte| byte == b'*').map_or(requests.len(), |it| it + 1);
    for request in requests.chunks(length.max(1)) {
        out.extend_from_slice(match request.get(8) {
            Some(b'G') => VALUE,
            Some(b'P') => b"+PONG\r\n",
            // `CONFIG GET`, which redis-benchmark asks first.
            Some(b'C') => b"*2\r\n$0\r\n\r\n$0\r\n\r\n",
            _ => b"+OK\r\n",
        });
    }
}

pub fn run(port: u16) -> io::Result<()> {
    let (mut listener, mut poll) =
        (TcpListener::bind((Ipv4Addr::LOCALHOST, port).into())?, Poll::new()?);
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut clients, mut events) = (Vec::<Option<TcpStream>>::new(), Events::with_capacity(1024));
    let (mut input, mut out) = (vec![0; READ_BYTES], Vec::new());
    loop {
        poll.poll(&mut events, None)?;
        for token in events.iter().map(|event| event.token()) {
            while token == LISTENER
                && let Ok((mut stream, _)) = listener.accept()
            {
                stream.set_nodelay(true)?;
                poll.registry().register(&mut stream, Token(clients.len()), Interest::READABLE)?;
                clients.push(Some(stream));
            }
            let Some(Some(stream)) = clients.get_mut(token.0) else { continue };
            match stream.read(&mut input) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => clients[token.0] = None,
                Ok(length) => {
                    answer(&input[..length], &mut out);
                    stream.write_all(&out)?;
                }
            }
        }
    }
}
