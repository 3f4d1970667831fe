//! The file that lets a proxy go on where it was stopped. `docs/resharding.md` has its format.

use std::fmt::Write as _;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use config::{ArrayConfig, NodeLine};
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::replay::Replay;
use crate::topology::Rings;
use crate::{Array, Fault};

const FORMAT: &str = "ringkeep-array";
const VERSION: &str = "1";

pub(crate) struct StateFile {
    path: PathBuf,
    /// Taken as soon as the file exists, so that proxies without one can share a directory.
    lock: Mutex<Option<File>>,
}

#[derive(Default)]
pub(crate) struct State {
    /// What the configuration had when the file was written: its nodes, and its previous ones.
    configured: [Vec<NodeLine>; 2],
    pub(crate) rings: Rings,
    /// As the file had it.
    pub(crate) saved_epoch: u64,
    pub(crate) is_rehashing: bool,
    pub(crate) replay: Replay,
}

impl StateFile {
    pub(crate) fn open(dir: &Path, config: &ArrayConfig) -> Result<(Self, State), String> {
        let file =
            Self { path: dir.join(format!("array-{}.state", config.label())), lock: None.into() };
        let unusable = |problem: String| format!("cannot use {}: {problem}", file.path.display());
        let mut state = match fs::read(&file.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => State::default(),
            read => {
                let text = file.claim().and(read).map_err(|error| unusable(error.to_string()))?;
                State::parse(&text).map_err(unusable)?
            }
        };
        let has_file = !state.rings.lines.is_empty();
        state.saved_epoch = state.rings.epoch;
        state.reconcile(config);
        if let Some(problem) = state.rings.lines.iter().find_map(|ring| config.ring_problem(ring)) {
            return Err(unusable(format!("its rings do not suit the configuration: {problem}")));
        }
        if has_file {
            // Keys are about to move by these rings, and the next edit is to be told from this one.
            let text = spell(config, &state.rings, state.is_rehashing, &state.replay);
            file.replace(&text).map_err(|error| unusable(error.to_string()))?;
        }
        Ok((file, state))
    }

    fn claim(&self) -> io::Result<()> {
        let mut lock = self.lock.lock();
        if lock.is_none() {
            let file = File::create(self.path.with_extension("lock"))?;
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => {
                    io::Error::other("another proxy is using it; change 'dir'")
                }
                TryLockError::Error(error) => error,
            })?;
            *lock = Some(file);
        }
        Ok(())
    }

    fn replace(&self, text: &str) -> io::Result<()> {
        self.claim()?;
        let dir = self.path.parent().ok_or(ErrorKind::NotFound)?;
        // Only its owner can read it, for a setting may be a password.
        let mut file = tempfile::Builder::new().prefix(".ringkeep-").tempfile_in(dir)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(&self.path).map_err(|failure| failure.error)?;
        File::open(dir)?.sync_all()
    }
}

fn configured_rings([nodes, previous]: &[Vec<NodeLine>; 2]) -> Vec<Vec<NodeLine>> {
    let has_previous = !previous.is_empty() && previous != nodes;
    [Some(nodes), has_previous.then_some(previous)].into_iter().flatten().cloned().collect()
}

impl State {
    /// Settles between the saved rings and a configuration that may have been edited since.
    fn reconcile(&mut self, config: &ArrayConfig) {
        let now = [config.nodes.clone(), config.previous_nodes.clone()];
        let (then, lines) = (&mut self.configured, &mut self.rings.lines);
        if lines.is_empty() || (*lines == configured_rings(then) && lines.len() == 1) {
            // The ring has never been anything but what the configuration said.
            return *lines = configured_rings(&now);
        }
        // A node whose line has kept its name and got a new address has taken its keys along.
        let has_server = |rings: &[Vec<NodeLine>], line: &NodeLine| {
            rings.iter().flatten().any(|it| it.is_same_server(line))
        };
        for old in then.concat().iter().filter(|old| !has_server(&now, old)) {
            let is_namesake = |new: &&NodeLine| {
                (new.name(config.placement), new.weight) == (old.name(config.placement), old.weight)
            };
            let new = now.iter().flatten().find(is_namesake).filter(|new| !has_server(lines, new));
            if let Some(new) =
                new.filter(|_| !self.rings.abandoned.iter().any(|it| it.is_same_server(old)))
            {
                let saved = lines.iter_mut().chain(then.iter_mut()).flatten();
                saved.filter(|line| *line == old).for_each(|line| line.clone_from(new));
            }
        }
        let names_it_previous = now[1] == lines[0] && now[1] != then[1];
        if now[0] != lines[0] && (now[0] != then[0] || names_it_previous) {
            info!("'array-node' has changed, so the saved ring becomes a previous one");
            lines.retain(|ring| *ring != now[0]);
            lines.insert(0, now[0].clone());
            self.rings.abandoned.retain(|old| !now[0].iter().any(|new| new.is_same_server(old)));
            self.rings.epoch += 1;
        } else if now[0] != lines[0] {
            info!("using the saved ring, which has changed since the configuration was written");
        }
        if !(now[1].is_empty() || now[1] == then[1] || lines.contains(&now[1])) {
            lines.push(now[1].clone());
        }
    }

    pub(crate) fn parse(text: &[u8]) -> Result<Self, String> {
        let (mut state, mut has_ended) = (Self::default(), false);
        for (line, number) in text.trim_ascii_end().split(|&byte| byte == b'\n').zip(1..) {
            let damaged = || format!("line {number} is damaged");
            let words = resp::split_words(line).map_err(|_| damaged())?;
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            let node = || NodeLine::parse(&words[1..]).map_err(|_| damaged());
            match words[..] {
                [format, version] if number == 1 && format == FORMAT.as_bytes() => {
                    if version != VERSION.as_bytes() {
                        return Err("a later release of Ringkeep wrote it".into());
                    }
                }
                _ if number == 1 || has_ended => return Err(damaged()),
                [b"configured", ..] => state.configured[0].push(node()?),
                [b"configured-previous", ..] => state.configured[1].push(node()?),
                [b"epoch", epoch] => {
                    let epoch = resp::parse_integer(epoch).and_then(|it| it.try_into().ok());
                    state.rings.epoch = epoch.ok_or_else(damaged)?;
                }
                [b"ring"] => state.rings.lines.push(Vec::new()),
                [b"node", ..] => state.rings.lines.last_mut().ok_or_else(damaged)?.push(node()?),
                [b"abandoned", ..] => state.rings.abandoned.push(node()?),
                [b"rehashing"] => state.is_rehashing = true,
                [b"setting", name, value] => {
                    state.replay.settings.push((name.into(), value.into()))
                }
                [b"library", name] => _ = state.replay.libraries.insert(name.into(), None),
                [b"library", name, code] => {
                    _ = state.replay.libraries.insert(name.into(), Some(code.into()))
                }
                [b"end"] => has_ended = true,
                _ => return Err(damaged()),
            }
        }
        let is_abandoned =
            |it: &NodeLine| state.rings.abandoned.iter().any(|gone| gone.is_same_server(it));
        match state.rings.lines.first() {
            Some(current) if has_ended && !current.iter().any(is_abandoned) => Ok(state),
            _ => Err("it is cut short or damaged".into()),
        }
    }
}

fn spell(config: &ArrayConfig, rings: &Rings, is_rehashing: bool, replay: &Replay) -> String {
    let mut text = format!("{FORMAT} {VERSION}\nepoch {}\n", rings.epoch);
    let lists = [
        ("", "configured", &config.nodes),
        ("", "configured-previous", &config.previous_nodes),
        ("", "abandoned", &rings.abandoned),
    ];
    for (heading, word, lines) in
        lists.into_iter().chain(rings.lines.iter().map(|it| ("ring\n", "node", it)))
    {
        text += heading;
        lines.iter().for_each(|line| _ = writeln!(text, "{word} {line}"));
    }
    text += if is_rehashing { "rehashing\n" } else { "" };
    let settings = replay.settings.iter().map(|(name, value)| ("setting", name, Some(value)));
    let libraries = replay.libraries.iter().map(|(name, code)| ("library", name, code.as_ref()));
    for (word, name, value) in settings.chain(libraries) {
        text += word;
        [Some(name), value]
            .iter()
            .flatten()
            .for_each(|it| _ = write!(text, " \"{}\"", it.escape_ascii()));
        text += "\n";
    }
    text + "end\n"
}

/// Whoever saves holds [`Self::changing`].
impl Array {
    pub(crate) fn spell(&self, rings: &Rings, is_rehashing: bool) -> String {
        spell(&self.config(), rings, is_rehashing, &self.replay.lock())
    }

    pub(crate) async fn save(
        &'static self,
        rings: &Rings,
        is_rehashing: bool,
    ) -> Result<(), Fault> {
        let Some(sharing) = &self.sharing else { return self.write(rings, is_rehashing).await };
        sharing.publish(&self.spell(rings, is_rehashing)).await?;
        self.keep_copy(rings, is_rehashing).await;
        Ok(())
    }

    /// What etcd has is in the file too, for when etcd is lost or left.
    pub(crate) async fn keep_copy(&'static self, rings: &Rings, is_rehashing: bool) {
        if let Err(fault) = self.write(rings, is_rehashing).await {
            warn!(error = fault.cause(), "only etcd has the state of the array");
        }
    }

    async fn write(&'static self, rings: &Rings, is_rehashing: bool) -> Result<(), Fault> {
        let text = self.spell(rings, is_rehashing);
        let written = tokio::task::spawn_blocking(move || self.state.replace(&text)).await;
        let unwritten = |error| {
            Fault::other(format_args!("cannot write {}: {error}", self.state.path.display()))
        };
        written.expect("a panic ends the process").map_err(unwritten)
    }

    /// A replay that cannot be written to the file still holds for as long as the proxy runs. One that etcd lacks does
    /// not, since another proxy would replay the old one.
    pub(crate) async fn save_replay(&'static self) -> Result<(), Fault> {
        let rings = self.topology().rings.clone();
        match self.save(&rings, self.rehash.is_wanted()).await {
            Err(fault) if self.is_shared() => Err(Fault::other(format_args!(
                "the nodes have taken the change, but it must be repeated to last: {}",
                fault.cause()
            ))),
            Err(fault) => {
                warn!(
                    error = fault.cause(),
                    "settings and libraries will not be replayed after a restart"
                );
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests;
