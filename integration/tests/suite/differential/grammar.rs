//! The notation in which [`families`](super::families) describes commands.
//!
//! | Written | Gives |
//! |---|---|
//! | `WORD` | itself |
//! | `<name>` | a word from that [`terminal`] |
//! | `(a \| b)`, `[a \| b]` | one of the choices; in square brackets, perhaps none |
//! | `x...` | `x` one to four times |
//! | `x*BULK` | `x` often enough to cross a packing threshold |
//! | `<n>`, `x*N` | a small count, and `x` that many times |

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::vec;

use fastrand::Rng;
use ringkeep_integration::Command;

use super::families::FAMILIES;
use super::words::{Terminal, pick, terminal};

pub static GRAMMAR: LazyLock<Grammar> = LazyLock::new(Grammar::parse);

pub struct Grammar {
    pub lines: Vec<Line>,
    /// Indexes into `lines`, each as many times as its weight.
    lottery: Vec<usize>,
}

impl Grammar {
    fn parse() -> Self {
        let mut grammar = Self { lines: Vec::new(), lottery: Vec::new() };
        for (family, rows) in FAMILIES.iter().enumerate() {
            for &(frequency, text) in *rows {
                grammar.lottery.extend(vec![grammar.lines.len(); frequency as usize]);
                grammar.lines.push(Line::parse(family, text));
            }
        }
        grammar
    }

    pub fn by_frequency(&self, rng: &mut Rng) -> &Line {
        &self.lines[*pick(rng, &self.lottery)]
    }

    /// Any line from the same family as `line`.
    pub fn relative_of(&self, line: &Line, rng: &mut Rng) -> &Line {
        let family: Vec<_> =
            self.lines.iter().filter(|other| other.family == line.family).collect();
        pick::<&Line>(rng, &family)
    }

    /// MULTI has no line, because only the workload may open a transaction.
    pub fn names(&self) -> BTreeSet<&'static str> {
        self.lines.iter().map(Line::name).chain(["MULTI"]).collect()
    }
}

pub struct Line {
    family: usize,
    /// The words that stand for themselves: the command's name, then its options.
    pub literals: Vec<&'static str>,
    nodes: Vec<Node>,
}

impl Line {
    pub fn parse(family: usize, text: &'static str) -> Self {
        let mut parser = Parser { tokens: tokenize(text).into_iter(), literals: Vec::new() };
        let (nodes, end) = parser.sequence();
        assert_eq!(end, None, "unbalanced brackets in {text}");
        Self { family, literals: parser.literals, nodes }
    }

    pub fn name(&self) -> &'static str {
        self.literals[0]
    }

    pub fn generate(&self, rng: &mut Rng) -> Command {
        let (n, mut words) = (rng.usize(1..=3), Vec::new());
        self.nodes.iter().for_each(|node| node.generate(rng, n, &mut words));
        words.into()
    }
}

enum Node {
    Literal(&'static str),
    Terminal(Terminal),
    N,
    Choice(Vec<Vec<Node>>),
    Optional(Box<Node>),
    Repeat(Box<Node>, Times),
}

enum Times {
    Few,
    Bulk,
    N,
}

impl Node {
    fn generate(&self, rng: &mut Rng, n: usize, words: &mut Vec<Vec<u8>>) {
        match self {
            Self::Literal(word) => words.push(word.as_bytes().to_vec()),
            Self::Terminal(terminal) => words.push(terminal(rng)),
            Self::N => words.push(n.to_string().into()),
            Self::Choice(choices) => {
                pick(rng, choices).iter().for_each(|node| node.generate(rng, n, words));
            }
            Self::Optional(node) if rng.u8(..5) < 2 => node.generate(rng, n, words),
            Self::Optional(_) => {}
            Self::Repeat(node, times) => {
                let count = match times {
                    Times::Few => rng.usize(1..=4),
                    Times::N => n,
                    // By default a sorted set is packed up to 128 elements, and the others to 512.
                    Times::Bulk => *pick(rng, &[5, 5, 20, 120, 120, 505]) + rng.usize(..40),
                };
                (0..count).for_each(|_| node.generate(rng, n, words));
            }
        }
    }
}

/// Splits at spaces and around punctuation.
fn tokenize(text: &str) -> Vec<&str> {
    const MARKS: [&str; 8] = ["(", ")", "[", "]", "|", "...", "*BULK", "*N"];
    let mut tokens = Vec::new();
    for mut rest in text.split_whitespace() {
        while !rest.is_empty() {
            let next_mark = MARKS.iter().filter_map(|mark| Some((rest.find(mark)?, mark.len())));
            let length = match next_mark.min() {
                Some((0, length) | (length, _)) => length,
                None => rest.len(),
            };
            tokens.push(&rest[..length]);
            rest = &rest[length..];
        }
    }
    tokens
}

struct Parser {
    tokens: vec::IntoIter<&'static str>,
    literals: Vec<&'static str>,
}

impl Parser {
    /// Returns the nodes up to a bar, a closing bracket or the end, and which of those it was.
    fn sequence(&mut self) -> (Vec<Node>, Option<&'static str>) {
        let mut nodes = Vec::new();
        while let Some(token) = self.tokens.next() {
            let mut repeat = |times| Node::Repeat(Box::new(nodes.pop().expect("a node")), times);
            let node = match token {
                "|" | ")" | "]" => return (nodes, Some(token)),
                "(" => self.choice(")"),
                "[" => Node::Optional(Box::new(self.choice("]"))),
                "..." => repeat(Times::Few),
                "*BULK" => repeat(Times::Bulk),
                "*N" => repeat(Times::N),
                "<n>" => Node::N,
                _ if token.starts_with('<') => Node::Terminal(terminal(token)),
                _ => {
                    self.literals.push(token);
                    Node::Literal(token)
                }
            };
            nodes.push(node);
        }
        (nodes, None)
    }

    fn choice(&mut self, closer: &str) -> Node {
        let mut choices = Vec::new();
        loop {
            let (nodes, end) = self.sequence();
            choices.push(nodes);
            if end != Some("|") {
                assert_eq!(end, Some(closer), "unbalanced brackets in {:?}", self.literals);
                return Node::Choice(choices);
            }
        }
    }
}
