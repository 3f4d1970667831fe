//! The log: standard error, or `logfile`.

use std::fs::File;
use std::io;
use std::path::Path;

use config::{Config, LogLevel};
use tracing::error;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::Fatal;

pub struct Log(reload::Handle<LevelFilter, Registry>);

impl Log {
    pub fn set_level(&self, level: LogLevel) {
        // This fails only once the subscriber is gone, and ours is global.
        _ = self.0.reload(filter(level));
    }
}

pub fn start(config: &Config) -> Result<Log, Fatal> {
    let writer = match &config.logfile {
        None => BoxMakeWriter::new(io::stderr),
        Some(path) => {
            let unusable =
                |source| Fatal::Path { directive: "logfile", path: path.clone(), source };
            let path = std::path::absolute(path).map_err(unusable)?;
            append_to(&path).map_err(unusable)?;
            // Opened for each line, as Redis does, so that a rotated file needs no signal.
            BoxMakeWriter::new(move || -> Box<dyn io::Write> {
                match append_to(&path) {
                    Ok(file) => Box::new(file),
                    Err(_) => Box::new(io::stderr()),
                }
            })
        }
    };
    let (level, handle) = reload::Layer::new(filter(config.loglevel));
    let lines = fmt::layer().with_target(false).log_internal_errors(false).with_writer(writer);
    tracing_subscriber::registry().with(level).with(lines).init();

    // A panic is our bug, and the shard that it interrupted cannot be trusted or done without.
    std::panic::set_hook(Box::new(|panic| {
        if let Some(file) = nds::file_being_opened() {
            let cause =
                panic.payload_as_str().and_then(|text| text.lines().next()).unwrap_or_default();
            error!("cannot open NDS: {} is damaged: sled says: {cause:.200}", file.display());
            std::process::exit(1);
        }
        let (thread, backtrace) =
            (std::thread::current(), std::backtrace::Backtrace::force_capture());
        error!(
            thread = thread.name(),
            "stopping because of a bug in Ringkeep: {panic}\n{backtrace}"
        );
        std::process::abort();
    }));
    Ok(Log(handle))
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
    }
}
