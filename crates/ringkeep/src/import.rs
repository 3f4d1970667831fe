//! `ringkeep import`: adds an RDB file to the NDS data of a server that is not running.

use std::fs::File;
use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, channel};

use config::{Config, LogLevel};
use front::{Progress, Server, ServerError};
use keyspace::KeyHasher;

use crate::progress::{self, Bar, Unit};
use crate::{Fatal, logging, process};

/// The memory for keys, if the configuration sets no limit.
const WATERMARK_BYTES: usize = 256 << 20;

pub fn run(path: &Path, mut config: Config) -> Result<(), Fatal> {
    if config.is_proxy() {
        let problem = "this is the configuration of a proxy; import into its nodes".into();
        return Err(ServerError::Load { path: path.into(), problem }.into());
    }
    let (path, has_nds, dir) = (std::path::absolute(path)?, config.nds, config.dir.clone());
    let refused = |problem| ServerError::Load { path: path.clone(), problem };
    let file = File::open(&path).map_err(|error| refused(error.to_string()))?;
    let (progress, hasher) = (Progress::default(), KeyHasher::new(fastrand::u64(..)));
    showing("checking", &progress, || front::check_file(&file, &config, hasher, &progress))
        .map_err(refused)?;

    // This server has no clients and no consumers, and no RDB file that it should warn of.
    (config.nds, config.dbfilename) = (true, String::new());
    (config.loglevel, config.logfile) = (LogLevel::Warning, None);
    config.expiry_zmq_endpoints.clear();
    if config.memory_target() == 0 {
        config.nds_watermark = WATERMARK_BYTES;
    }
    process::enter(&dir)?;
    logging::start(&config)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { process::survive_file_size_limit() })?;
    let server = Server::new(config, Box::new(|_, _| Ok(())))?;
    let loaded =
        showing("importing", server.load_progress(), || runtime.block_on(server.import(file)));
    let loaded = loaded.map_err(refused)?;

    println!("Imported {} keys into the NDS data in {}.", loaded.keys, dir.display());
    if loaded.expired > 0 {
        println!("Left out {} keys whose deadlines had passed.", loaded.expired);
    }
    if !has_nds {
        println!("Start the server with 'nds yes' to use them.");
    }
    Ok(())
}

/// Runs `work`, with a bar on standard error.
fn showing<T, E>(
    stage: &'static str,
    progress: &Progress,
    work: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let (running, has_ended) = channel::<()>();
    let follow = move || {
        let (mut bar, mut is_running) = (Bar::new(stage, Unit::Bytes), true);
        while is_running {
            is_running = has_ended.recv_timeout(progress::PERIOD) == Err(RecvTimeoutError::Timeout);
            let (done, total) = progress.bytes();
            bar.show(done, total);
        }
        bar
    };
    std::thread::scope(|scope| {
        let (follower, outcome) = (scope.spawn(follow), work());
        drop(running);
        let bar = follower.join().expect("a panic ends the process");
        outcome.inspect(|_| bar.finish())
    })
}
