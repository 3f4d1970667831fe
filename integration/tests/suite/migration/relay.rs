//! A link between a replica and its primary that a test can stall and break.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use ringkeep_integration::wait_until;

pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    marker: Option<&'static str>,
    is_stalled: bool,
    is_dropped: bool,
    sockets: Vec<TcpStream>,
}

impl Relay {
    pub fn to(primary_port: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = relay.state.clone();
        thread::spawn(move || {
            for replica in listener.incoming().map(Result::unwrap) {
                let mut locked = state.lock().unwrap();
                if locked.is_dropped {
                    return;
                }
                let primary = TcpStream::connect((Ipv4Addr::LOCALHOST, primary_port)).unwrap();
                let clones = || [&replica, &primary].map(|socket| socket.try_clone().unwrap());
                locked.sockets.extend(clones());
                let ([mut from, mut to], state) = (clones(), state.clone());
                thread::spawn(move || io::copy(&mut from, &mut to));
                thread::spawn(move || pass_until_marker(primary, replica, &state));
            }
        });
        relay
    }

    /// The replica will get nothing from this text on.
    pub fn stall_at(&self, marker: &'static str) {
        self.state.lock().unwrap().marker = Some(marker);
    }

    pub fn wait_for_stall(&self) {
        wait_until("the marker reaches the relay", || self.state.lock().unwrap().is_stalled);
    }

    /// Lets later links pass everything. One that is stalled stays so.
    pub fn forget_marker(&self) {
        let mut state = self.state.lock().unwrap();
        (state.marker, state.is_stalled) = (None, false);
    }

    pub fn cut(&self) {
        let sockets = std::mem::take(&mut self.state.lock().unwrap().sockets);
        // It fails only for a socket that its peer has closed.
        sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_dropped = true;
        self.cut();
        // Wakes the thread that accepts.
        _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

fn pass_until_marker(
    mut from: TcpStream,
    mut to: TcpStream,
    state: &Mutex<State>,
) -> io::Result<()> {
    let (mut seen, mut block) = (Vec::new(), vec![0; 1 << 16]);
    loop {
        let (passed, len) = (seen.len(), from.read(&mut block)?);
        if len == 0 {
            return to.shutdown(Shutdown::Both);
        }
        seen.extend(&block[..len]);
        let found = state.lock().unwrap().marker.and_then(|marker| {
            let start = passed.saturating_sub(marker.len() - 1);
            let mut windows = seen[start..].windows(marker.len());
            Some(passed.max(start + windows.position(|it| it == marker.as_bytes())?))
        });
        to.write_all(&seen[passed..found.unwrap_or(seen.len())])?;
        if found.is_some() {
            state.lock().unwrap().is_stalled = true;
            return Ok(());
        }
    }
}
