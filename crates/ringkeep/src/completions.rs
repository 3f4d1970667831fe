//! `ringkeep completions`. The command line passes directives through unread, so here they are made options.

use std::io::{self, Write};

use clap::{Arg, ArgAction, Command, CommandFactory, ValueHint};
use clap_complete::Shell;

use crate::cli::Cli;

pub fn print(shell: Shell) -> io::Result<()> {
    let mut command = ["check", "health", "import"]
        .into_iter()
        .fold(with_directives(Cli::command()), |it, name| it.mut_subcommand(name, with_directives));
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "ringkeep", &mut script);
    io::stdout().write_all(&script)
}

fn with_directives(command: Command) -> Command {
    let option = |(name, about): (&'static str, &'static str)| {
        let first_sentence = about.split(". ").next().unwrap_or(about).replace('`', "");
        Arg::new(name).long(name).action(ArgAction::Append).help(first_sentence)
    };
    let file = |_| Arg::new("words").value_name("FILE").value_hint(ValueHint::FilePath);
    command.mut_arg("words", file).args(config::in_effect().map(option))
}
