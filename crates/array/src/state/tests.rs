use super::*;

const VERSION_1: &str = include_str!("../../fixtures/array-1.state");

fn lines(text: &str) -> Vec<NodeLine> {
    let parse = |line: &str| NodeLine::parse(&line.split(' ').collect::<Vec<_>>()).unwrap();
    text.split_terminator(',').map(parse).collect()
}

fn rings(text: &str) -> Vec<Vec<NodeLine>> {
    text.split('|').map(lines).collect()
}

fn config(text: &str) -> ArrayConfig {
    let (nodes, previous) = text.split_once('|').unwrap_or((text, ""));
    ArrayConfig { nodes: lines(nodes), previous_nodes: lines(previous), ..ArrayConfig::default() }
}

#[test]
fn version_1_opens_whole_and_is_written_alike() {
    let state = State::parse(VERSION_1.as_bytes()).unwrap();
    assert_eq!(state.rings.lines, rings("a:1,c:3:2 third|a:1,b:2,c:3:2 third|a:1,b:2"));
    assert_eq!(
        (state.rings.epoch, &state.rings.abandoned, state.is_rehashing),
        (2, &lines("b:2"), true)
    );
    assert_eq!(state.replay.settings[1], (b"masterauth".to_vec(), b"it's \"\xff\"\n".to_vec()));
    assert_eq!(state.replay.libraries[&b"gone"[..]], None);
    assert_eq!(spell(&config("a:1,b:2|a:1"), &state.rings, true, &state.replay), VERSION_1);
}

#[test]
fn a_file_that_is_cut_short_or_newer_is_refused() {
    for length in 0..VERSION_1.len() - 1 {
        assert!(State::parse(&VERSION_1.as_bytes()[..length]).is_err(), "{length} bytes");
    }
    let newer = VERSION_1.replacen(" 1", " 2", 1);
    assert_eq!(
        State::parse(newer.as_bytes()).err().unwrap(),
        "a later release of Ringkeep wrote it"
    );
}

#[test]
fn a_ring_that_came_from_an_edit_outlasts_the_next() {
    let dir = tempfile::tempdir().unwrap();
    let saved = Rings { lines: rings("a,b"), ..Rings::default() };
    let text = spell(&config("a"), &saved, false, &Replay::default());
    fs::write(dir.path().join("array-default.state"), text).unwrap();
    let start = |text| StateFile::open(dir.path(), &config(text)).unwrap().1.rings.lines;
    assert_eq!(start("a,c"), rings("a,c|a,b"));
    assert_eq!(start("a"), rings("a|a,c|a,b"));
}

#[test]
fn an_edited_configuration_loses_no_ring_that_may_have_keys() {
    for (then, saved, now, expected) in [
        ("a", "a", "a,b", "a,b"),
        ("a", "a", "a,b|a", "a,b|a"),
        ("a", "a,b|a", "a", "a,b|a"),
        ("a", "a,b|a", "a,b", "a,b|a"),
        ("a", "a,b", "a", "a,b"),
        ("a", "a,b", "a,c", "a,c|a,b"),
        ("a,b|a", "a,b", "a,b|a", "a,b"),
        ("a,b|a", "a,b|a", "a,b", "a,b|a"),
        ("a,b|a", "a,b", "a,b,c|a,b", "a,b,c|a,b"),
        ("a", "a,b", "a|a,b", "a|a,b"),
        ("x n", "y n", "x n", "y n"),
        ("x n", "y n|x n", "y n", "y n|x n"),
        ("a:1 n", "a:1 n,b|a:1 n", "z:9 n", "z:9 n,b|z:9 n"),
        ("a:1 n", "a:1 n,b", "z:9 n,b|a:1 n,b", "z:9 n,b|a:1 n,b"),
    ] {
        let ArrayConfig { nodes, previous_nodes, .. } = config(then);
        let mut state = State { configured: [nodes, previous_nodes], ..State::default() };
        state.rings.lines = rings(saved);
        state.reconcile(&config(now));
        assert_eq!(state.rings.lines, rings(expected), "{then}, then {saved}, then {now}");
    }
}
