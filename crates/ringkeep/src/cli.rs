//! The command line: `ringkeep [check | health | import RDB] [FILE] [--directive value ...]`,
//! `ringkeep rehash` or `ringkeep completions`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;

use crate::rehash::Target;

const AFTER_HELP: &str = "\
Every directive of the file is also an option, and the option wins.

Examples:
  ringkeep                                  serve 127.0.0.1:6379 on every core
  ringkeep --nds yes --maxmemory 4gb        keep the keys in ./nds, and the hot ones in memory
  ringkeep ringkeep.conf --port 7000        a file, with one directive overridden
  ringkeep --threads 4 --metrics-port 9121  four shards, a status page and /metrics
  ringkeep --bind 0.0.0.0 --requirepass pw  accept other machines
  ringkeep check ringkeep.conf              report what is wrong with a file
  ringkeep import dump.rdb ringkeep.conf    bring a Redis dump into NDS, before serving
  ringkeep --array-node a:6379 --array-node b:6379
                                            be a proxy that spreads keys over two servers
  ringkeep rehash --port 6379               have a proxy move its keys to their new nodes

Any Redis client can connect, and `redis-cli CONFIG GET '*'` lists the directives.";

/// A Redis-compatible store that uses every core.
#[derive(Parser)]
#[command(
    name = "ringkeep",
    version,
    args_conflicts_with_subcommands = true,
    disable_help_subcommand = true,
    override_usage = "ringkeep [FILE] [--DIRECTIVE VALUE]...\n       ringkeep check FILE [--DIRECTIVE VALUE]...\n       ringkeep health [FILE] [--DIRECTIVE VALUE]...\n       ringkeep import RDB [FILE] [--DIRECTIVE VALUE]...\n       ringkeep rehash [FILE | HOST:PORT] [OPTIONS]\n       ringkeep completions SHELL",
    after_help = AFTER_HELP
)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Read a configuration, report its problems, and exit
    #[command(arg_required_else_help = true)]
    Check(Settings),
    /// Ask the server with this configuration for /health, and fail unless it is well
    Health(Settings),
    /// Add the keys of an RDB file to the NDS data in `dir`, while no server runs there
    #[command(arg_required_else_help = true)]
    Import {
        /// What Redis 2.6 to 7.4, Valkey 8 or Ringkeep has saved
        rdb: PathBuf,
        #[command(flatten)]
        settings: Settings,
    },
    /// Have a running proxy move its keys from the previous ring, and show how far it is
    Rehash(Target),
    /// Print the completions for a shell, with every directive
    Completions { shell: Shell },
}

#[derive(Args)]
struct Settings {
    /// A file in redis.conf syntax, then any directives as options
    #[arg(
        value_name = "FILE | --DIRECTIVE VALUE",
        allow_hyphen_values = true,
        trailing_var_arg = true
    )]
    words: Vec<OsString>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Serve,
    Check,
    Health,
    Import(PathBuf),
    Rehash(Target),
    Completions(Shell),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Invocation {
    pub action: Action,
    pub file: Option<PathBuf>,
    pub overrides: Vec<OsString>,
}

impl Invocation {
    /// Exits after `--help`, `--version` or a mistake in usage.
    pub fn from_command_line() -> Self {
        Cli::parse().into()
    }
}

impl From<Cli> for Invocation {
    fn from(cli: Cli) -> Self {
        let (action, Settings { mut words }) = match cli.command {
            Some(Command::Check(settings)) => (Action::Check, settings),
            Some(Command::Health(settings)) => (Action::Health, settings),
            Some(Command::Import { rdb, settings }) => (Action::Import(rdb), settings),
            Some(Command::Rehash(target)) => {
                return Self {
                    file: target.file(),
                    action: Action::Rehash(target),
                    overrides: Vec::new(),
                };
            }
            Some(Command::Completions { shell }) => {
                (Action::Completions(shell), Settings { words: Vec::new() })
            }
            None => (Action::Serve, cli.settings),
        };
        let has_file =
            words.first().is_some_and(|word| !word.as_encoded_bytes().starts_with(b"--"));
        Self { action, file: has_file.then(|| words.remove(0).into()), overrides: words }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_optional_and_directives_pass_through() {
        for (line, action, file, overrides) in [
            ("", Action::Serve, None, ""),
            ("a.conf", Action::Serve, Some("a.conf"), ""),
            ("--bind 127.0.0.1 -::1", Action::Serve, None, "--bind 127.0.0.1 -::1"),
            ("a.conf --requirepass check", Action::Serve, Some("a.conf"), "--requirepass check"),
            ("check a.conf --port 1", Action::Check, Some("a.conf"), "--port 1"),
            ("import a.rdb --dir d", Action::Import("a.rdb".into()), None, "--dir d"),
            ("import a.rdb a.conf", Action::Import("a.rdb".into()), Some("a.conf"), ""),
        ] {
            let cli = Cli::try_parse_from(format!("ringkeep {line}").split_whitespace()).unwrap();
            let overrides = overrides.split_whitespace().map(OsString::from).collect();
            assert_eq!(
                Invocation::from(cli),
                Invocation { action, file: file.map(PathBuf::from), overrides }
            );
        }
    }
}
