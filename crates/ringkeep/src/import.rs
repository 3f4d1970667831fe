//! `ringkeep import`: adds an RDB file to the NDS data of a server that is not running.

use std::path::Path;
use std::time::{Duration, Instant};

use config::{Config, LogLevel};
use front::Server;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::{Fatal, logging, process};

/// The memory for keys, if the configuration sets no limit.
const WATERMARK_BYTES: usize = 256 << 20;

const BAR_PERIOD: Duration = Duration::from_millis(100);

/// How often progress is printed where a bar cannot be drawn, as in a log.
const LINE_PERIOD: Duration = Duration::from_secs(5);

pub fn run(file: &Path, mut config: Config) -> Result<(), Fatal> {
    let (file, has_nds) = (std::path::absolute(file)?, config.nds);
    // The server that is started here serves nobody, and has the RDB file for no other purpose.
    (config.nds, config.dbfilename) = (true, ".".into());
    (config.loglevel, config.logfile) = (LogLevel::Warning, None);
    config.expiry_zmq_endpoints.clear();
    if config.memory_target() == 0 {
        config.nds_watermark = WATERMARK_BYTES;
    }
    process::enter(&config.dir)?;
    logging::start(&config)?;
    let dir = config.dir.clone();
    let server = Server::new(config, Box::new(|_, _| Ok(())))?;

    let style = ProgressStyle::with_template(
        "{msg:9} [{bar:40}] {percent:>3}% of {total_bytes}, {eta} left",
    );
    let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr());
    let bar = bar
        .with_style(style.expect("the template is valid").progress_chars("=> "))
        .with_message("checking");
    let checked = || {
        bar.reset();
        bar.set_message("importing");
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let imported = runtime.block_on(async {
        process::survive_file_size_limit()?;
        tokio::select! {
            imported = server.import(&file, checked) => imported,
            never = show_progress(server, &bar) => match never {},
        }
    });
    if imported.is_ok() {
        bar.finish();
    } else {
        bar.finish_and_clear();
    }

    let loaded = imported?;
    println!("Imported {} keys into the NDS data in {}.", loaded.keys, dir.display());
    if loaded.expired > 0 {
        println!("Left out {} keys whose deadlines had passed.", loaded.expired);
    }
    if !has_nds {
        println!("Start the server with 'nds yes' to use them.");
    }
    Ok(())
}

async fn show_progress(server: &Server, bar: &ProgressBar) -> std::convert::Infallible {
    let mut last_line = Instant::now();
    loop {
        tokio::time::sleep(BAR_PERIOD).await;
        let (done, total) = server.load_progress().bytes();
        bar.set_length(total);
        bar.set_position(done);
        if bar.is_hidden() && last_line.elapsed() >= LINE_PERIOD {
            eprintln!("{}: {}%", bar.message(), 100 * done / total.max(1));
            last_line = Instant::now();
        }
    }
}
