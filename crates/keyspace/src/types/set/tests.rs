use std::collections::BTreeSet;

use super::*;
use crate::PackLimits;

fn packing(set_integers: usize) -> Packing {
    Packing::new(PackLimits { set_integers, ..PackLimits::default() }, KeyHasher::new(1))
}

fn set_of(members: impl IntoIterator<Item = impl ToString>) -> Set {
    packing(512).build::<Set>(|set| {
        members.into_iter().for_each(|member| _ = set.insert(member.to_string().as_bytes()));
    })
}

fn form(set: &Set) -> &'static str {
    match set.0 {
        Packed(_) => "packed",
        Indexed(Sorted(_)) => "sorted",
        Indexed(Large(_)) => "large",
    }
}

fn texts(set: &Set) -> Vec<String> {
    set.iter().map(|member| member.escape_ascii().to_string()).collect()
}

/// One of about `variety` members, which are all integers unless `strings` says how long the
/// others may be.
fn member(rng: &mut Rng, variety: i64, strings: Option<usize>) -> Vec<u8> {
    let number = rng.i64(-variety / 2..variety / 2);
    match (rng.u8(..100), strings) {
        (0, _) => (number << 16).to_string().into(),
        (1, _) => (number << 40).to_string().into(),
        (2, Some(len)) => vec![b'x'; len],
        (3..6, Some(_)) => format!("0{number}").into(),
        _ => number.to_string().into(),
    }
}

#[test]
fn agrees_with_a_model_through_every_form() {
    let mut forms = BTreeSet::new();
    for seed in 0..72 {
        let mut rng = Rng::with_seed(seed);
        let packing = packing([0, 8, 512][seed as usize % 3]);
        let strings = [None, Some(0), Some(64), Some(65)][seed as usize % 4];
        let variety = [6, 40, 2000][rng.usize(..3)];
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        for step in 0..1500 {
            let (member, before) = (member(&mut rng, variety, strings), form(&set));
            assert_eq!(set.contains(&member), model.contains(&member), "seed {seed}");
            let mut edit = Edit::new(&mut set, &packing, None);
            let (changed, expected) = if rng.u8(..4) < if step < 1000 { 3 } else { 1 } {
                (edit.insert(&member), model.insert(member))
            } else {
                (edit.remove(&member), model.remove(&member))
            };
            assert_eq!((changed, edit.is_changed()), (expected, expected), "seed {seed}");
            assert_eq!((set.len(), set.iter().len()), (model.len(), model.len()), "seed {seed}");
            let picked = set.random(&mut rng).map(|member| model.contains(&*member));
            assert_eq!(picked, model.first().map(|_| true), "seed {seed}");
            forms.insert((before, form(&set)));
        }
        let (mut scanned, mut cursor) = (Vec::new(), 0);
        while let next @ 1.. = set.scan(cursor, 7, |member| scanned.push(member.to_vec())) {
            cursor = next;
        }
        for mut members in [scanned, set.clone().iter().map(|it| it.to_vec()).collect()] {
            members.sort();
            assert!(members.iter().eq(&model), "seed {seed}");
        }
    }
    for change in [("sorted", "packed"), ("sorted", "large"), ("packed", "large")] {
        assert!(forms.contains(&change), "{change:?}");
    }
}

#[test]
fn integers_stay_in_order_as_they_widen() {
    let values = [0, 32_767, -32_768, 32_768, -32_769, -(1 << 31), 1 << 31, i64::MIN, i64::MAX, -1];
    for len in 1..=values.len() {
        let mut sorted = values[..len].to_vec();
        sorted.sort();
        let set = set_of(&values[..len]);
        assert_eq!(texts(&set), sorted.iter().map(i64::to_string).collect::<Vec<_>>());
        assert_eq!(set.encoding(), "intset");
    }
}

#[test]
fn only_the_one_spelling_of_an_integer_is_that_integer() {
    for other in ["00", "-0", "+0", " 0", "", "9223372036854775808"] {
        assert!(!set_of([0]).contains(other.as_bytes()));
        let set = set_of(["0", other]);
        assert_eq!(texts(&set), ["0", other]);
        assert_eq!(set.encoding(), "hashtable");
    }
}

#[test]
fn each_form_ends_at_its_limit() {
    let words = |len| (0..len).map(|index| format!("m{index}"));
    assert_eq!(form(&set_of((0..512).chain([7]))), "sorted");
    assert_eq!(form(&set_of(0..513)), "large");
    assert_eq!(form(&set_of(words(64).chain(words(1)))), "packed");
    assert_eq!(form(&set_of(words(65))), "large");
    assert_eq!(form(&set_of(["x".repeat(64)])), "packed");
    assert_eq!(form(&set_of(["x".repeat(65)])), "large");
}

#[test]
fn memory_follows_the_width_and_the_length() {
    let bytes = [0, 1 << 20, 1 << 40].map(|first: i64| set_of(first..first + 500).heap_bytes());
    assert_eq!(bytes, [1024, 2048, 4096]);

    let (mut set, packing) = (set_of(0..500), packing(512));
    let mut edit = Edit::new(&mut set, &packing, None);
    (1..500).for_each(|value| _ = edit.remove(value.to_string().as_bytes()));
    assert_eq!(edit.heap_bytes(), 16);
    edit.clear();
    assert_eq!((edit.len(), edit.heap_bytes()), (0, 0));
}
