//! `COMMAND DOCS`, from which redis-cli takes its help and its hints. The tree of arguments is
//! parsed from the row's one line of syntax.

use std::iter::Peekable;

use commands::Group;
use resp::Reply;

use super::subcommands;
use crate::handlers::Entry;

pub(super) fn write_all<'a>(commands: impl ExactSizeIterator<Item = &'a Entry>, out: &mut Reply) {
    out.map(commands.len());
    for command in commands {
        if out.overflowed() {
            return;
        }
        let arguments = parse(command.spec.syntax);
        out.bulk(command.spec.name);
        out.map(
            2 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()),
        );
        ["summary", command.spec.summary, "group", group_name(command.group)]
            .iter()
            .for_each(|it| out.bulk(it));
        write_arguments(&arguments, out);
        if !command.subcommands.is_empty() {
            out.bulk("subcommands");
            write_all(subcommands(command).collect::<Vec<_>>().into_iter(), out);
        }
    }
}

pub(super) fn group_name(group: Group) -> &'static str {
    match group {
        Group::String => "string",
        Group::Hash => "hash",
        Group::List => "list",
        Group::Set => "set",
        Group::SortedSet => "sorted-set",
        Group::Stream => "stream",
        Group::Bitmap => "bitmap",
        Group::HyperLogLog => "hyperloglog",
        Group::Geo => "geo",
        Group::Scripting => "scripting",
        Group::Generic => "generic",
        Group::PubSub => "pubsub",
        Group::Transactions => "transactions",
        Group::Connection => "connection",
        Group::Server => "server",
    }
}

#[derive(Debug, Default, PartialEq)]
struct Argument {
    name: String,
    kind: &'static str,
    /// The literal word that introduces it.
    token: Option<&'static str>,
    optional: bool,
    multiple: bool,
    parts: Vec<Argument>,
}

fn write_arguments(arguments: &[Argument], out: &mut Reply) {
    if arguments.is_empty() {
        return;
    }
    out.bulk("arguments");
    out.array(arguments.len());
    for argument in arguments {
        let flags = [(argument.optional, "optional"), (argument.multiple, "multiple")];
        let flags: Vec<&str> =
            flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
        let extras = [argument.token.is_some(), !flags.is_empty(), !argument.parts.is_empty()];
        out.map(2 + extras.into_iter().filter(|&is_there| is_there).count());
        ["name", &argument.name, "type", argument.kind].iter().for_each(|word| out.bulk(word));
        if let Some(token) = argument.token {
            out.bulk("token");
            out.bulk(token);
        }
        if !flags.is_empty() {
            out.bulk("flags");
            out.set(flags.len());
            flags.iter().for_each(|flag| out.simple(flag));
        }
        write_arguments(&argument.parts, out);
    }
}

type Tokens = Peekable<std::vec::IntoIter<&'static str>>;

fn parse(syntax: &'static str) -> Vec<Argument> {
    let (mut tokens, mut rest) = (Vec::new(), syntax);
    while !rest.is_empty() {
        let len = match rest.find(['[', ']', '<', '>', '|', '.', ' ']) {
            Some(0) if rest.starts_with("...") => 3,
            Some(0) => 1,
            end => end.unwrap_or(rest.len()),
        };
        tokens.push(&rest[..len]);
        rest = rest[len..].trim_start();
    }
    let mut tokens = tokens.into_iter().peekable();
    let arguments = sequence(&mut tokens);
    debug_assert!(tokens.next().is_none(), "unbalanced syntax: {syntax}");
    arguments
}

/// Reads arguments up to the end of an alternative.
fn sequence(tokens: &mut Tokens) -> Vec<Argument> {
    let is_value = |word: &&str| word.starts_with(|first: char| first.is_ascii_lowercase());
    let value = |name: &str| {
        let is_key = name.trim_end_matches(char::is_numeric).ends_with("key")
            || ["source", "destination"].contains(&name);
        Argument {
            name: name.into(),
            kind: if is_key { "key" } else { "string" },
            ..Argument::default()
        }
    };
    let mut arguments = Vec::new();
    while let Some(word) = tokens.next_if(|word| !["|", "]", ">"].contains(word)) {
        let mut argument = match word {
            "[" => Argument { optional: true, ..choice(tokens) },
            "<" => choice(tokens),
            name if is_value(&name) => value(name),
            literal => {
                let alone = || Argument {
                    name: literal.to_ascii_lowercase(),
                    kind: "pure-token",
                    ..Argument::default()
                };
                Argument {
                    token: Some(literal),
                    ..tokens.next_if(is_value).map_or_else(alone, value)
                }
            }
        };
        argument.multiple |= tokens.next_if_eq(&"...").is_some();
        arguments.push(argument);
    }
    arguments
}

/// Reads alternatives, and the bracket that closes them.
fn choice(tokens: &mut Tokens) -> Argument {
    let mut alternatives = vec![group("block", sequence(tokens))];
    while tokens.next() == Some("|") {
        alternatives.push(group("block", sequence(tokens)));
    }
    group("oneof", alternatives)
}

fn group(kind: &'static str, mut parts: Vec<Argument>) -> Argument {
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let name = parts.iter().map(|part| &*part.name).collect::<Vec<_>>().join("_");
    Argument { name, kind, parts, ..Argument::default() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syntax_becomes_a_tree() {
        let [key, choice, pairs] = &parse("key [EX seconds | KEEPTTL] <field value>...")[..] else {
            panic!("expected three arguments");
        };
        assert_eq!((key.kind, key.optional), ("key", false));
        assert_eq!((choice.kind, choice.optional), ("oneof", true));
        let alternatives: Vec<_> =
            choice.parts.iter().map(|it| (it.token, &*it.name, it.kind)).collect();
        assert_eq!(
            alternatives,
            [(Some("EX"), "seconds", "string"), (Some("KEEPTTL"), "keepttl", "pure-token")]
        );
        assert_eq!((pairs.kind, pairs.multiple, pairs.parts.len()), ("block", true, 2));
    }

    #[test]
    fn the_syntax_of_every_row_agrees_with_its_arity() {
        fn required(argument: &Argument) -> usize {
            let parts = argument.parts.iter().map(required);
            match argument.kind {
                _ if argument.optional => 0,
                "block" => parts.sum(),
                "oneof" => parts.min().unwrap(),
                "pure-token" => 1,
                _ => 1 + usize::from(argument.token.is_some()),
            }
        }
        for command in
            crate::handlers::table().entries().iter().filter(|it| it.subcommands.is_empty())
        {
            let (commands::Arity::Exactly(arity) | commands::Arity::AtLeast(arity)) =
                command.spec.arity;
            let words = command.spec.name.split('|').count();
            let arguments: usize = parse(command.spec.syntax).iter().map(required).sum();
            assert_eq!(words + arguments, arity, "{}", command.spec.name);
        }
    }
}
