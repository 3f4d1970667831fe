//! Keeps the tables of `docs/configuration.md` in step with the rows.

use std::{env, fs};

use crate::directive::{Directive, Mutability, Role, Scope};
use crate::{Config, table};

const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/configuration.md");

#[test]
fn the_manual_is_in_step_with_the_table() {
    let manual = fs::read_to_string(MANUAL).unwrap();
    let sections = [
        ("front", honoured(Scope::Front)),
        ("store", honoured(Scope::Store)),
        ("array", honoured(Scope::Array)),
        ("refused", refused()),
        ("ignored", ignored()),
    ];
    let updated = sections.iter().fold(manual.clone(), |text, (name, rows)| {
        let (begin, end) = (format!("<!-- begin {name} -->\n"), format!("<!-- end {name} -->"));
        let (before, rest) = text.split_once(&begin).unwrap();
        let (_, after) = rest.split_once(&end).unwrap();
        format!("{before}{begin}{rows}{end}{after}")
    });
    if env::var_os("UPDATE_DOCS").is_some_and(|value| value == "1") {
        fs::write(MANUAL, updated).unwrap();
    } else {
        assert!(manual == updated, "run `UPDATE_DOCS=1 cargo test -p ringkeep-config`");
    }
}

fn honoured(scope: Scope) -> String {
    let rows = table::all().iter().filter(|row| row.scope == scope).filter_map(|row| {
        let Role::Honoured(setting) = &row.role else { return None };
        let settable = match row.mutability {
            Mutability::Live => "yes",
            Mutability::Protected => "protected",
            Mutability::Immutable | Mutability::FileOnly => "no",
        };
        Some([names(row), setting.describe(), default(row), settable.into(), row.about.into()])
    });
    markdown(["Directive", "Value", "Default", "`CONFIG SET`", "Meaning"], rows)
}

fn refused() -> String {
    let rows = table::all().iter().filter_map(|row| match row.role {
        Role::Fixed(_) => Some([names(row), default(row), row.about.into()]),
        Role::Refused => Some([names(row), "none".into(), row.about.into()]),
        _ => None,
    });
    markdown(["Directive", "Accepted value", "Why, and what to do"], rows)
}

fn ignored() -> String {
    let is_ignored = |row: &&Directive| matches!(row.role, Role::Ignored(_) | Role::Skipped);
    let rows: Vec<_> = table::all().iter().filter(is_ignored).collect();
    let groups = rows.chunk_by(|a, b| a.about == b.about).map(|group| {
        let names: Vec<_> = group.iter().map(|row| names(row)).collect();
        [group[0].about.into(), names.join(", ")]
    });
    markdown(["Why it has no effect", "Directives"], groups)
}

fn names(row: &Directive) -> String {
    match row.alias {
        Some(alias) => format!("`{}` (or `{alias}`)", row.name),
        None => format!("`{}`", row.name),
    }
}

fn default(row: &Directive) -> String {
    match row.name {
        // These two depend on the machine.
        "threads" => "the cores that the process may use".into(),
        "dir" => "where the server was started".into(),
        name => {
            let lines = row.lines(&Config::default());
            let values = lines.iter().map(|line| format!("`{}`", &line[name.len() + 1..]));
            values.collect::<Vec<_>>().join(", ")
        }
    }
}

fn markdown<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let head = [header, ["---"; N]].map(|cells| cells.map(String::from));
    head.into_iter().chain(rows).map(|cells| format!("| {} |\n", cells.join(" | "))).collect()
}
