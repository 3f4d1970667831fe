//! `MONITOR`. A command is shown before its client has the reply, so one that was answered before
//! another was sent is shown first.

use std::fmt::Write;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::RwLock;
use resp::Args;

use super::redacted;
use crate::Server;
use crate::clients::{Client, Letter};
use crate::context::{Caller, Context};
use crate::restrictions::Restriction;
use crate::session::Session;

#[derive(Default)]
pub(super) struct Monitors(RwLock<Vec<Arc<Client>>>);

impl Session {
    pub(crate) fn start_monitoring(&mut self, server: &Server) {
        self.status.is_monitor = true;
        let mut monitors = server.observers.monitors.0.write();
        monitors.push(self.client.clone());
        server.restrictions.set(Restriction::Monitored, true);
    }

    pub(crate) fn stop_monitoring(&mut self, server: &Server) {
        if std::mem::take(&mut self.status.is_monitor) {
            let mut monitors = server.observers.monitors.0.write();
            monitors.retain(|monitor| monitor.id != self.client.id);
            server.restrictions.set(Restriction::Monitored, !monitors.is_empty());
        }
    }
}

impl Context<'_> {
    #[inline]
    pub(crate) fn show_to_monitors(&self, args: Args<'_>) {
        if self.server.restrictions.has(Restriction::Monitored) {
            let (line, bytes_max) = (
                self.line(args),
                self.server.config().client_output_buffer_limit.normal.hard_bytes,
            );
            let monitors = self.server.observers.monitors.0.read();
            monitors.iter().for_each(|it| it.post(Letter::Command(line.clone()), bytes_max));
        }
    }

    #[cold]
    fn line(&self, args: Args<'_>) -> Arc<str> {
        let (now, endpoints) = (
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
            &self.session.client.endpoints,
        );
        let source = match endpoints.peer.strip_suffix(":0") {
            _ if self.caller == Caller::Script => "lua".into(),
            Some(path) if endpoints.is_unix => format!("unix:{path}"),
            _ => endpoints.peer.clone(),
        };
        let mut line = format!(
            "{}.{:06} [{} {source}]",
            now.as_secs(),
            now.subsec_micros(),
            self.session.status.db
        );
        for word in redacted(args) {
            line.push_str(" \"");
            for &byte in word {
                match byte {
                    b'\'' => line.push('\''),
                    7 => line.push_str("\\a"),
                    8 => line.push_str("\\b"),
                    _ => _ = write!(line, "{}", byte.escape_ascii()),
                }
            }
            line.push('"');
        }
        line.into()
    }
}
