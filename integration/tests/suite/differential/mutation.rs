//! Turns a valid command into a nearly valid one, knowing nothing about what it means.

use fastrand::Rng;
use ringkeep_integration::Command;

use super::grammar::{GRAMMAR, Line};
use super::words::{pick, troublemaker};

/// A command from `line` with one to three faults. Several at once show which error wins.
pub fn mutant(line: &Line, rng: &mut Rng) -> Command {
    let mut words = line.generate(rng).to_vec();
    let mut name = words.remove(0);
    for _ in 0..*pick(rng, &[1, 1, 1, 2, 2, 3]) {
        match rng.u8(..40) {
            0 => name = unknown_name(&name, rng),
            1..5 => {
                mix_case(&mut name, rng);
                let is_option = |word: &&mut Vec<u8>| word.iter().all(u8::is_ascii_uppercase);
                words.iter_mut().filter(is_option).for_each(|word| mix_case(word, rng));
            }
            _ => mutate_arguments(&mut words, GRAMMAR.relative_of(line, rng), rng),
        }
    }
    Command::from([name]).args(words)
}

/// `relative` lends its options: commands that share a parser must still refuse each other's.
fn mutate_arguments(words: &mut Vec<Vec<u8>>, relative: &Line, rng: &mut Rng) {
    if words.is_empty() {
        return words.push(troublemaker(rng));
    }
    let (at, other) = (rng.usize(..words.len()), rng.usize(..words.len()));
    match rng.u8(..17) {
        0 => drop(words.remove(at)),
        1 => words.truncate(at),
        2 => words.swap(at, other),
        3 => words.extend_from_within(at..),
        4 => words.insert(at, troublemaker(rng)),
        5 => words.push(troublemaker(rng)),
        6 => words.insert(at + 1, pick(rng, &relative.literals).as_bytes().to_vec()),
        7..9 => {
            let donor = relative.generate(rng);
            let is_option = |word: &Vec<u8>| relative.literals.iter().any(|l| l.as_bytes() == word);
            words.extend(donor[1..].iter().skip_while(|word| !is_option(word)).cloned());
        }
        // The only way to make a command such as DEL fail.
        9 => words.clear(),
        _ => words[at] = troublemaker(rng),
    }
}

/// Never the name of another command, which might be one that must not be sent.
fn unknown_name(name: &[u8], rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..8) {
        0 => Vec::new(),
        1 => [name, b"\r\n"].concat(),
        2 => name.repeat(50),
        _ => [b"NO", name].concat(),
    }
}

fn mix_case(word: &mut [u8], rng: &mut Rng) {
    word.iter_mut().filter(|_| rng.u8(..4) > 0).for_each(u8::make_ascii_lowercase);
}
