//! The `ringkeep` program: reads the configuration, sets up the process, and wires the front to its
//! listeners, to signals and to the metrics endpoint. All of this runs on the main thread.

mod cli;
mod completions;
mod health;
mod http;
mod import;
mod logging;
mod metrics;
mod process;
mod progress;
mod rehash;
mod service;
mod status;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use cli::{Action, Invocation};
use config::{LoadError, Loaded};
use front::{BindError, Listeners, Server, ServerError};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

#[derive(Debug, thiserror::Error)]
enum Fatal {
    #[error(transparent)]
    Configuration(#[from] LoadError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("cannot use {} as '{directive}': {source}", path.display())]
    Path { directive: &'static str, path: PathBuf, source: io::Error },
    #[error(transparent)]
    Server(#[from] ServerError),
    /// From a command that talks to a running server.
    #[error("{0}")]
    Remote(String),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

fn main() -> ExitCode {
    // Start-up scatters small allocations, each of which would pin a huge page.
    process::disable_huge_pages(true);
    let Invocation { action, file, overrides } = Invocation::from_command_line();
    let outcome =
        config::load(file.as_deref(), &overrides).map_err(Fatal::from).and_then(|loaded| {
            match action {
                Action::Serve => serve(loaded),
                Action::Import(file) => import::run(&file, loaded.config),
                Action::Rehash(target) => {
                    rehash::run(&target, &loaded.config).map_err(Fatal::Remote)
                }
                Action::Completions(shell) => completions::print(shell).map_err(Fatal::from),
                Action::Health => health::run(&loaded.config).map_err(Fatal::Remote),
                Action::Check => {
                    Server::check(&loaded.config)?;
                    loaded.notices.iter().for_each(|notice| println!("notice: {notice}"));
                    println!("The configuration is valid.");
                    Ok(())
                }
            }
        });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(fatal) => {
            eprintln!("ringkeep: {fatal}");
            ExitCode::FAILURE
        }
    }
}

fn serve(Loaded { mut config, notices }: Loaded) -> Result<(), Fatal> {
    process::enter(&config.dir)?;
    let log = logging::start(&config)?;
    let starter = service::Starter::new(&config)?;
    let logs_to_file = config.logfile.is_some();
    info!(
        version = env!("CARGO_PKG_VERSION"),
        pid = std::process::id(),
        threads = config.threads,
        "starting Ringkeep"
    );
    notices.iter().for_each(|notice| info!("{notice}"));
    config.maxclients = process::fit_clients(&config);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(async {
        let signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        process::survive_file_size_limit()?;
        let listeners = Listeners::bind(&config)?;
        let metrics_listeners = http::bind(&config)?;
        let _pidfile = config.pidfile.as_deref().map(process::Pidfile::create).transpose()?;
        let server =
            Server::new(config, Box::new(move |old, new| process::reconfigure(old, new, &log)))?;
        process::choose_page_size(&server.config());
        http::spawn(server, metrics_listeners);

        tokio::spawn(stop_on_signal(server, signals));
        server.serve(listeners, || starter.tell_ready()).await?;
        info!("stopped");
        Ok(())
    });
    if let (Err(fatal), true) = (&served, logs_to_file) {
        error!("{fatal}");
    }
    served
}

/// The first signal is a `SHUTDOWN`, which a disk that fails can refuse. The second stops the server
/// regardless, and the third does not wait for a disk that hangs.
async fn stop_on_signal(server: &'static Server, [mut terminate, mut interrupt]: [Signal; 2]) {
    for count in 1.. {
        tokio::select! {
            _ = terminate.recv() => info!("received SIGTERM"),
            _ = interrupt.recv() => info!("received SIGINT"),
        }
        if count >= 3 {
            error!("told a third time to stop; not waiting for the disk");
            std::process::exit(1);
        } else if count == 2 || server.is_stopping() {
            warn!("told again to stop; not waiting for clients");
            server.stop_now();
        } else {
            tokio::spawn(server.shut_down());
        }
    }
}
