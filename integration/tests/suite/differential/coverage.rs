//! Checks that the workload is as wide as it is meant to be.

use std::collections::BTreeSet;

use ringkeep_integration::{Command, Server, Value};

use super::grammar::GRAMMAR;
use super::inspect::Inspect;

#[derive(Default)]
pub struct Coverage {
    succeeded: BTreeSet<String>,
    failed: BTreeSet<String>,
}

impl Coverage {
    pub fn record(&mut self, command: &Command, reply: &Value) {
        let names = if reply.is_error() { &mut self.failed } else { &mut self.succeeded };
        names.insert(command.name());
    }

    pub fn gaps(&self) -> Vec<String> {
        let mut gaps = Vec::new();
        for name in GRAMMAR.names() {
            for (names, verb) in [(&self.succeeded, "succeeded"), (&self.failed, "failed")] {
                if !names.contains(name) {
                    gaps.push(format!("{name} never {verb}"));
                }
            }
        }
        gaps
    }
}

/// The options and subcommands in one entry of COMMAND DOCS.
fn keywords(doc: &Value) -> Vec<String> {
    let children = |field| doc.field(field).map_or(&[][..], Value::items);
    let mut found: Vec<_> = doc.field("token").map(Value::text).into_iter().collect();
    found.extend(children("arguments").iter().flat_map(keywords));
    for name in children("subcommands").iter().step_by(2) {
        found.extend(name.text().split('|').nth(1).map(str::to_uppercase));
    }
    found
}

#[test]
fn the_grammar_has_every_command_and_option_that_redis_documents() {
    const GROUPS: &str = "string hash list set sorted-set generic transactions stream bitmap \
                          hyperloglog geo scripting";
    const OUT_OF_SCOPE: &str = "MIGRATE WAIT PFDEBUG PFSELFTEST";
    // A dump of libraries has them in any order, there is no debugger, and `*` reads the clock.
    const OPTIONS_OUT_OF_SCOPE: &str = "FUNCTION: DUMP, FUNCTION: RESTORE, SCRIPT: DEBUG, XADD: *";

    let redis = Server::redis().start();
    let (mut checked, mut missing) = (0, Vec::new());
    for entry in redis.client().call("COMMAND DOCS").items().chunks(2) {
        let (name, doc) = (entry[0].text().to_uppercase(), &entry[1]);
        let group = doc.field("group").expect("a group").text();
        if !GROUPS.split(' ').any(|it| it == group) || OUT_OF_SCOPE.split(' ').any(|it| it == name)
        {
            continue;
        }
        let lines = GRAMMAR.lines.iter().filter(|line| line.name() == name);
        let mut literals = GRAMMAR.names();
        literals.retain(|known| *known == name);
        literals.extend(lines.flat_map(|line| &line.literals));
        for keyword in keywords(doc).iter().chain([&name]) {
            checked += 1;
            if !literals.contains(keyword.as_str()) {
                missing.push(format!("{name}: {keyword}"));
            }
        }
    }
    missing.retain(|option| !OPTIONS_OUT_OF_SCOPE.split(", ").any(|it| it == option));
    assert!(missing.is_empty(), "the grammar lacks {missing:?}");
    assert!(checked > 400, "COMMAND DOCS gave only {checked} names and options");
}
