//! `CONFIG SET`.

use crate::directive::{Directive, Mutability, Setting, words_of};
use crate::text::printable;
use crate::{Access, Config, Loaded, table};

/// A client's value is copied, split and written to the file, so it cannot be as long as a bulk.
const VALUE_BYTES_MAX: usize = 64 * 1024;

/// Where a client is, for `enable-protected-configs local`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// On loopback or the Unix socket.
    Local,
    Remote,
}

/// Displays as Redis's error, without the leading `ERR `.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{name}'")]
    Unknown { name: String },
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Failed { name: String, reason: String },
}

impl Config {
    /// A copy with every one of `pairs` applied, or the first reason why not.
    pub fn with_changes(&self, pairs: &[(&[u8], &[u8])], peer: Peer) -> Result<Loaded, SetError> {
        // Redis checks every name before any value.
        let mut targets: Vec<(&Directive, &dyn Setting)> = Vec::new();
        for (index, (name, _)) in pairs.iter().enumerate() {
            targets.push(self.settable(name, peer)?);
            // To Redis a name and its alias are not duplicates; the later one wins.
            if pairs[..index].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) {
                return Err(failed(name, "duplicate parameter"));
            }
        }

        let (mut config, mut notices) = (self.clone(), Vec::new());
        for ((directive, setting), (name, value)) in targets.into_iter().zip(pairs) {
            // For a bad value Redis echoes the name or alias, but in its own letter case.
            let name = name.to_ascii_lowercase();
            if value.len() > VALUE_BYTES_MAX {
                let reason = format!("argument must be at most {VALUE_BYTES_MAX} bytes long");
                return Err(failed(&name, &reason));
            }
            let outcome = setting.set(&mut config, &words_of(setting, value));
            outcome.map_err(|invalid| failed(&name, &invalid.reason))?;
            if let Some(objection) = directive.objection(&config) {
                return Err(failed(&name, &format!("{objection}. {}", directive.about)));
            }
            notices.extend(directive.notice(&config));
        }
        if let (Some(reason), Some((name, _))) = (config.watermark_problem(), pairs.last()) {
            return Err(failed(&name.to_ascii_lowercase(), reason));
        }
        if let (true, Some((name, _))) =
            (config.arrays != self.arrays && !self.is_proxy(), pairs.last())
        {
            return Err(failed(&name.to_ascii_lowercase(), "this server is not a proxy"));
        }
        config.section = 0;
        Ok(Loaded { config, notices })
    }

    fn settable(
        &self,
        name: &[u8],
        peer: Peer,
    ) -> Result<(&'static Directive, &'static dyn Setting), SetError> {
        let directive = table::find(name)
            .filter(|directive| directive.is_known_to_clients())
            .ok_or_else(|| SetError::Unknown { name: printable(name) })?;
        let trusted = match self.enable_protected_configs {
            Access::No => false,
            Access::Yes => true,
            Access::Local => peer == Peer::Local,
        };
        match (directive.mutability, directive.setting()) {
            (Mutability::Protected, _) if !trusted => {
                Err(failed(name, "can't set protected config"))
            }
            (Mutability::Live | Mutability::Protected, Some(setting)) => Ok((directive, setting)),
            _ => Err(failed(name, "can't set immutable config")),
        }
    }
}

fn failed(name: &[u8], reason: &str) -> SetError {
    SetError::Failed { name: printable(name), reason: reason.to_owned() }
}
