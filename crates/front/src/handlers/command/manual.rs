//! Keeps `docs/commands.md` in step with the table. `UPDATE_DOCS=1 cargo test` rewrites it.

use std::fmt::Write;

use commands::{Action, Spread};

use super::docs::group_name;
use super::usage;
use crate::handlers::{Control, Entry, FrontHandler, table};

const MARKER: &str = "<!-- The rest of this page is generated from the command table. -->\n";

fn reach(command: &Entry) -> &'static str {
    let spec = &command.spec;
    match (command.action, spec.spread) {
        (Action::Data(_), Spread::Split(_)) => "split",
        (Action::Data(_), Spread::Everywhere(_)) => "each",
        (Action::Data(_), Spread::Together) if spec.only_key().is_some() => "one",
        (Action::Data(_), _)
        | (Action::Front(FrontHandler::Holding(_) | FrontHandler::Scripting(_)), _) => "held",
        (Action::Front(FrontHandler::Control(Control::Watch)), _) => "held",
        _ => "",
    }
}

fn reference() -> String {
    let mut commands: Vec<&Entry> = table().entries().iter().collect();
    commands.retain(|command| !matches!(command.action, Action::Container | Action::Help(_)));
    commands.sort_by_key(|command| (command.group, command.spec.name));
    let mut text = String::new();
    for group in commands.chunk_by(|a, b| a.group == b.group) {
        let mut title = group_name(group[0].group).replace('-', " ");
        title[..1].make_ascii_uppercase();
        writeln!(text, "\n### {title}\n\n| Command | What it does | Shards |\n|---|---|---|")
            .unwrap();
        for command in group {
            let usage = usage(command).replace('|', "\\|");
            writeln!(text, "| `{usage}` | {} | {} |", command.spec.summary, reach(command))
                .unwrap();
        }
    }
    text
}

#[test]
fn the_manual_lists_the_table() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
    let page = std::fs::read_to_string(path).unwrap();
    let (introduction, _) = page.split_once(MARKER).expect("the page has its marker");
    let expected = format!("{introduction}{MARKER}{}", reference());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, expected).unwrap();
    } else {
        assert!(
            page == expected,
            "docs/commands.md is out of date; run `UPDATE_DOCS=1 cargo test`"
        );
    }
}
