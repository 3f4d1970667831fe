use std::sync::LazyLock;

use commands::Table;
use resp::Requests;

use crate::*;

static TABLE: LazyLock<Table<()>> = LazyLock::new(|| Table::new(&[]));

fn context() -> Context<'static, ()> {
    Context { table: &TABLE, grants_all_channels: false }
}

fn parse(rules: &str) -> Result<Rules, Problem> {
    Rules::new(false)
        .with(rules.split(' ').map(str::as_bytes), &context())
        .map_err(|bad| bad.problem)
}

fn check(rules: &str, line: &str) -> Result<(), Denial> {
    let mut requests = Requests::default();
    let request = requests.push(line.split(' ').map(str::as_bytes));
    let command = TABLE.resolve(requests.args(request)).ok().unwrap();
    parse(rules).unwrap().check(command.id, &command.spec, requests.args(request))
}

#[test]
fn later_rules_win_over_earlier_ones() {
    for (rules, line, is_allowed) in [
        ("+@all -get", "GET k", false),
        ("+@all -@read +get", "GET k", true),
        ("+get -@string", "GET k", false),
        ("+get -@string +get", "GET k", true),
        ("+object -object|freq", "OBJECT FREQ k", false),
        ("+object -object|freq", "OBJECT ENCODING k", true),
        ("+get|k", "GET K", true),
        ("+get|k", "GET other", false),
        ("+get|k -get", "GET k", false),
        ("+@all -debug -cluster|reset", "GET k", true),
    ] {
        assert_eq!(check(&format!("~* {rules}"), line).is_ok(), is_allowed, "{rules}: {line}");
    }
}

#[test]
fn a_key_needs_the_access_that_its_request_makes() {
    let rules = "+@all %R~r* %W~w* ~x*";
    for (line, verdict) in [
        ("GET r", Ok(())),
        ("GET w", Err(Denial::Key(1))),
        ("SET w v", Ok(())),
        ("SET w v GET", Err(Denial::Key(1))),
        ("STRLEN w", Ok(())),
        ("COPY r w", Ok(())),
        ("COPY x r", Err(Denial::Key(2))),
        ("SORT x", Ok(())),
        ("SORT x GET secret*", Err(Denial::SortPattern)),
    ] {
        assert_eq!(check(rules, line), verdict, "{line}");
    }
    assert_eq!(check("+sort %R~*", "SORT x GET secret*"), Ok(()));
}

#[test]
fn one_selector_must_allow_the_whole_request() {
    let rules = "+mget ~a (+mget ~b) (+set ~c)";
    assert_eq!(check(rules, "MGET b"), Ok(()));
    assert_eq!(check(rules, "MGET a b"), Err(Denial::Key(2)));
    assert_eq!(check(rules, "GET c"), Err(Denial::Command));
}

#[test]
fn a_bad_rule_is_named() {
    for (rules, problem) in [
        ("+nope", Problem::Unknown),
        ("+@nope", Problem::Unknown),
        ("+object|nope", Problem::Unknown),
        ("+object|freq|k", Problem::FirstArgumentOfSubcommand),
        ("+get|", Problem::Syntax),
        ("%X~k", Problem::Syntax),
        ("%~k", Problem::Syntax),
        ("%", Problem::Syntax),
        ("(on)", Problem::Syntax),
        ("(+get", Problem::UnclosedSelector),
        ("~* ~k", Problem::AfterAllKeys),
        ("&* &c", Problem::AfterAllChannels),
        ("<never", Problem::NoSuchPassword),
        ("#ABC", Problem::BadHash),
    ] {
        assert_eq!(parse(rules), Err(problem), "{rules}");
    }
}

#[test]
fn what_is_written_reads_back() {
    let rules =
        parse(r#"on >pw ~a"b %R~* %W~* ~c &d +@all -@hash +hget|k (~e "~f)" "~g'\\" +get) (&*)"#)
            .unwrap();
    assert!(rules.admits(b"pw") && !rules.admits(b"pW"));
    let text = [&b"\xef\xbb\xbf# users\r\n"[..], &line_of(b"ann", &rules), b"\r\n"].concat();
    let context = Context { grants_all_channels: true, ..context() };
    assert_eq!(parse_file(&text, &context).unwrap()[&b"ann"[..]], rules);
}

#[test]
fn a_bad_file_names_its_lines_and_no_password() {
    let problems =
        parse_file(b"user a on hunter2\n\nhunter2\nuser b\nuser b\nuser c +nope", &context())
            .unwrap_err();
    assert_eq!(problems.iter().map(|(line, _)| *line).collect::<Vec<_>>(), [1, 3, 5, 6]);
    assert!(problems.iter().all(|(_, problem)| !problem.contains("hunter2")));
}
