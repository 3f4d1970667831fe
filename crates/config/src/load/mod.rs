//! Reads the file, its includes and the command line, and collects what is wrong with them.

pub mod document;
mod error;
mod include;
mod overrides;
pub mod statement;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use document::Document;
pub use error::LoadError;
use error::{HIDDEN, Place, Problem, redact};
use include::FILES_MAX;
use statement::Statement;

use crate::config::Origin;
use crate::directive::{Directive, Role, Scope};
use crate::syntax::{Invalid, Word};
use crate::text::os_reason;
use crate::{Config, Loaded, table};

/// A file with more bad lines than this is some other kind of file.
const PROBLEMS_MAX: usize = 100;

/// Reads `file` and then `overrides`, the words of the command line from the first `--name` on.
pub fn load(file: Option<&Path>, overrides: &[OsString]) -> Result<Loaded, LoadError> {
    let mut loader = Loader::default();
    let mut empty_file = None;
    if let Some(file) = file {
        let start_dir = loader.config.dir.clone();
        let absolute: PathBuf = start_dir.join(file).components().collect();
        match Document::read(&absolute) {
            // Valid, but also what a failed copy or template leaves.
            Ok(document) if document.text.trim_ascii().is_empty() => {
                empty_file = Some(format!("{}: the file is empty", absolute.display()));
            }
            Ok(document) => loader.read_document(&absolute, &document),
            Err(error) => {
                let reason = format!("cannot read the file: {}", os_reason(&error));
                loader.report(Place::File(absolute.clone()), None, Invalid::new(reason));
            }
        }
        loader.config.origin = Some(Origin { file: absolute, start_dir });
    }
    loader.config.section = 0;
    loader.read_overrides(overrides);
    loader.config.section = 0;
    loader.check_together();
    loader.check_arrays();
    let mut loaded = loader.finish()?;
    loaded.notices.extend(empty_file);
    Ok(loaded)
}

#[derive(Default)]
pub(crate) struct Loader {
    pub config: Config,
    problems: Vec<Problem>,
    /// The last line that set each directive, in the order they were read.
    last_set: Vec<(&'static Directive, Place)>,
    /// The chain of files being read, by their real paths.
    open: Vec<PathBuf>,
    files_included: usize,
    /// The previous line was a bad one for a password, which may have spilled onto this one.
    secret_may_follow: bool,
}

impl Loader {
    /// What a restart would make of `document` in the place of the file of `origin`.
    pub fn replay(origin: &Origin, document: &Document) -> Self {
        let mut loader = Self::default();
        loader.config.dir.clone_from(&origin.start_dir);
        loader.read_document(&origin.file, document);
        loader.config.section = 0;
        loader
    }

    pub fn finish(self) -> Result<Loaded, LoadError> {
        if !self.problems.is_empty() {
            return Err(LoadError { problems: self.problems });
        }
        let notice = |(directive, place): &(&Directive, Place)| {
            Some(format!("{place}: {}", directive.notice(&self.config)?))
        };
        let for_nodes = |(directive, place): &(&Directive, Place)| {
            let is_of_store =
                matches!(directive.role, Role::Honoured(_)) && directive.scope == Scope::Store;
            (is_of_store && self.config.is_proxy()).then(|| {
                format!(
                    "{place}: '{}' has no effect in a proxy. Set it on the nodes.",
                    directive.name
                )
            })
        };
        let notices = self.last_set.iter().filter_map(|it| notice(it).or(for_nodes(it))).collect();
        Ok(Loaded { config: self.config, notices })
    }

    fn read_document(&mut self, file: &Path, document: &Document) {
        self.open.push(real_path(file));
        for (line, number) in document.lines().zip(1..).filter(|(line, _)| line.is_directive()) {
            self.read_line(Place::Line(file.to_owned(), number), line.content);
        }
        self.open.pop();
    }

    fn read_overrides(&mut self, words: &[OsString]) {
        match overrides::lines(words) {
            Ok(lines) => lines.iter().for_each(|line| self.read_line(Place::CommandLine, line)),
            Err(word) => {
                let invalid = Invalid::new(format!("unexpected argument '{}'", redact(word)))
                    .fix("give at most one file, and then each directive as --name value");
                self.report(Place::CommandLine, None, invalid);
            }
        }
    }

    fn read_line(&mut self, place: Place, line: &[u8]) {
        if self.problems.len() > PROBLEMS_MAX {
            return;
        }
        if self.problems.len() == PROBLEMS_MAX {
            let reason = format!("stopped reading after {PROBLEMS_MAX} problems");
            return self.report(place, None, Invalid::new(reason));
        }
        let may_be_secret = std::mem::take(&mut self.secret_may_follow);
        let outcome = Statement::parse(line).and_then(|statement| {
            let earlier = self.earlier_words(statement.directive, &place);
            statement.apply(&mut self.config)?;
            if let Some(setting) = statement.directive.setting().filter(|_| !earlier.is_empty())
                && let words @ [_, ..] = &setting.show(&self.config)[..]
            {
                setting.set(&mut self.config, &[&earlier, words].concat())?;
            }
            match (&statement.directive.role, statement.arguments.as_slice()) {
                (Role::Include, [path]) => self.include(&place, OsStr::from_bytes(path).as_ref()),
                _ => {
                    self.record(statement.directive, &place, line);
                    Ok(())
                }
            }
        });
        if let Err(invalid) = outcome {
            let first_word = line.split(u8::is_ascii_whitespace).next().unwrap_or_default();
            let directive = table::find(first_word);
            self.secret_may_follow = directive.is_some_and(|directive| directive.secret);
            let spilled = may_be_secret && directive.is_none();
            self.report(place, Some(if spilled { HIDDEN.into() } else { redact(line) }), invalid);
        }
    }

    /// The value that a line at `place` adds to, if its directive accumulates.
    fn earlier_words(&self, directive: &Directive, place: &Place) -> Vec<Word> {
        let is_option = |place: &Place| matches!(place, Place::CommandLine);
        let continues = |(earlier, at): &(&Directive, Place)| {
            earlier.name == directive.name && is_option(at) == is_option(place)
        };
        let adds = directive.accumulates && self.last_set.iter().any(continues);
        directive.setting().filter(|_| adds).map_or_else(Vec::new, |it| it.show(&self.config))
    }

    /// Later lines win over unsupported values too: `--appendonly no` rescues a file of Redis's.
    fn record(&mut self, directive: &'static Directive, place: &Place, line: &[u8]) {
        self.last_set.retain(|(earlier, _)| earlier.name != directive.name);
        self.last_set.push((directive, place.clone()));
        match directive.objection(&self.config) {
            Some(objection) => self.problems.push(Problem {
                place: place.clone(),
                text: Some(redact(line)),
                invalid: Invalid::new(objection).fix(directive.about),
                unless_reset: Some(directive.name),
            }),
            None => self.problems.retain(|problem| problem.unless_reset != Some(directive.name)),
        }
    }

    fn include(&mut self, place: &Place, pattern: &Path) -> Result<(), Invalid> {
        // Redis has entered `dir` by now, so that is where it looks.
        let mut bases = vec![self.config.dir.as_path()];
        if let Place::Line(file, _) = place {
            bases.extend(file.parent());
        }
        for file in include::find(pattern, &bases)? {
            if self.open.contains(&real_path(&file)) {
                return Err(Invalid::new(format!("include cycle: {file:?} is already being read"))
                    .fix("a file may not include itself, directly or through others"));
            }
            self.files_included += 1;
            if self.files_included > FILES_MAX {
                return Err(include::too_many_files());
            }
            let document = Document::read(&file).map_err(|error| {
                Invalid::new(format!("cannot read {file:?}: {}", os_reason(&error)))
            })?;
            self.read_document(&file, &document);
        }
        Ok(())
    }

    /// Finds settings that are valid one by one, but with which the server could not start.
    fn check_together(&mut self) {
        let Config { port, tls_port, bind, unixsocket, metrics_port, metrics_bind, .. } =
            &self.config;
        let [has_tcp, has_tls] = [port, tls_port].map(|port| *port != 0 && !bind.is_empty());
        let has_array_port = self.config.arrays.len() > 1 && !bind.is_empty();
        let (names, invalid): (&[&str], _) = if !(has_tcp || has_tls || has_array_port)
            && unixsocket.is_none()
        {
            let invalid = Invalid::new("there is nowhere to listen")
                .fix("give 'port' and 'bind' a value, or set 'unixsocket'");
            (&["port", "bind", "unixsocket"], invalid)
        } else if has_tcp
            && port == metrics_port
            && (metrics_bind.is_empty() || metrics_bind == bind)
        {
            let invalid = Invalid::new(format!("'port' and 'metrics-port' are both {port}"))
                .fix("change one of them");
            (&["port", "metrics-port"], invalid)
        } else if has_tls && port == tls_port {
            let invalid = Invalid::new(format!("'port' and 'tls-port' are both {port}"));
            (&["port", "tls-port"], invalid.fix("write 'port 0' to serve only TLS"))
        } else if has_tls && !has_tcp && self.config.arrays[1..].iter().any(|it| !it.is_port_tls) {
            let invalid =
                Invalid::new("the server speaks only TLS, but the port of an array does not");
            (&["array"], invalid.fix("write 'array NAME PORT tls'"))
        } else if self.config.aclfile.is_some() && !self.config.users.is_empty() {
            let invalid = Invalid::new("there are both 'user' lines and an 'aclfile'");
            (&["user", "aclfile"], invalid.fix("move the lines into the file"))
        } else if self.config.is_proxy() && (self.config.nds || self.config.replicaof.is_some()) {
            let invalid =
                Invalid::new("a proxy stores no keys, so it has neither NDS nor a primary");
            (&["nds", "replicaof"], invalid.fix("give that line to the nodes"))
        } else if self.config.is_proxy()
            && (self.config.expiry_stream.is_some() || !self.config.expiry_zmq_endpoints.is_empty())
        {
            let invalid = Invalid::new("keys expire on the nodes, not in a proxy");
            (&["expiry-stream", "expiry-zmq-endpoints"], invalid.fix("give that line to the nodes"))
        } else if let Some(reason) = self.config.watermark_problem() {
            (&["maxmemory", "nds-watermark"], Invalid::new(reason).fix("lower 'nds-watermark'"))
        } else {
            return;
        };
        // After another problem, the line that would have put this right may be the bad one.
        let culprit = self.last_set.iter().rfind(|(directive, _)| names.contains(&directive.name));
        if let (Some((_, place)), []) = (culprit, self.problems.as_slice()) {
            self.report(place.clone(), None, invalid);
        }
    }

    fn check_arrays(&mut self) {
        let mut problems = self.config.arrays.iter().filter_map(|it| Some((it, it.problem()?)));
        let Some((array, (names, reason))) = problems.next() else { return };
        let is_culprit = |(directive, _): &&(&Directive, Place)| {
            names.contains(&directive.name) || names.is_empty() && directive.scope == Scope::Array
        };
        let (invalid, place) = match (self.last_set.iter().rfind(is_culprit), self.config.file()) {
            // Only the last line of each directive is known, which may be about another array.
            (_, Some(file)) if self.config.arrays.len() > 1 => {
                (format!("in the array '{}', {reason}", array.label()), Place::File(file.into()))
            }
            (culprit, _) => (reason, culprit.map_or(Place::CommandLine, |it| it.1.clone())),
        };
        if self.problems.is_empty() {
            self.report(place, None, Invalid::new(invalid));
        }
    }

    fn report(&mut self, place: Place, text: Option<String>, invalid: Invalid) {
        self.problems.push(Problem { place, text, invalid, unless_reset: None });
    }
}

/// A pipe, as in `ringkeep <(generate)`, can be read but has no real path.
fn real_path(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}
