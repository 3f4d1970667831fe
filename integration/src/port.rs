//! Free ports that stay free until a server takes them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

/// A port held by a socket that is bound but does not listen.
///
/// Linux gives such a port to nobody who asks for "any port", yet lets a server that sets
/// `SO_REUSEADDR` listen on it. So a test never talks to another test's server by mistake, and a
/// server that restarts gets its port back.
pub struct ReservedPort {
    pub number: u16,
    _holder: Socket,
}

impl ReservedPort {
    #[expect(clippy::new_without_default, reason = "it takes a port from the system")]
    pub fn new() -> Self {
        Self::bind(Ipv6Addr::UNSPECIFIED.into())
            .or_else(|_| Self::bind(Ipv4Addr::UNSPECIFIED.into()))
            .expect("no free port")
    }

    fn bind(ip: IpAddr) -> io::Result<Self> {
        let any_port = SocketAddr::new(ip, 0);
        let holder = Socket::new(Domain::for_address(any_port), Type::STREAM, None)?;
        if ip.is_ipv6() {
            holder.set_only_v6(false)?;
        }
        holder.bind(&any_port.into())?;
        // Set after binding, so that the kernel picks a port that nobody shares.
        holder.set_reuse_address(true)?;
        let number = holder.local_addr()?.as_socket().expect("an IP socket").port();
        Ok(Self { number, _holder: holder })
    }
}
