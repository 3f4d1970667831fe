use std::fs;

use ringkeep_config::{Config, Peer};

use crate::{Folder, MAIN};

#[test]
fn every_bad_line_is_reported_with_its_place_text_and_fix() {
    let folder =
        Folder::with("prot 6379\r\n# fine\r\nsyslog-enabled yes\r\nprotected-mode true\r\n");
    assert_eq!(
        folder.load(&["--threads", "0"]).unwrap_err(),
        "DIR/main.conf:1: unknown directive
    prot 6379
    fix: did you mean 'port'?
DIR/main.conf:3: only 'syslog-enabled no' is supported
    syslog-enabled yes
    fix: Ringkeep does not write to syslog. Use `logfile`, or collect its output.
DIR/main.conf:4: argument must be 'yes' or 'no'
    protected-mode true
    fix: write yes
command line: argument must be between 1 and 128 inclusive
    --threads 0
    fix: 'threads' takes an integer, 1 to 128"
    );
}

#[test]
fn common_mistakes_get_their_own_advice() {
    for (line, advice) in [
        ("requirepass a b", "quote a value that has spaces"),
        ("tcp_keepalive 60", "did you mean 'tcp-keepalive'?"),
        ("password x", "did you mean 'requirepass'?"),
        ("loglevel warn", "did you mean 'warning'?"),
        ("port=7000", "not '=' or ':'"),
        ("port = 7000", "not '=' or ':'"),
        ("port: 7000", "not '=' or ':'"),
        ("logfile=\"a b\"", "not '=' or ':'"),
        ("port 7000 # main", "a line of its own"),
        ("port 7000 # it's ours", "a line of its own"),
        ("port 7000# main", "a line of its own"),
        ("bind 127.0.0.1 #local", "a line of its own"),
        ("port 7000;", "remove the semicolon"),
        ("; note", "start a comment with #"),
        ("[server]", "no sections"),
        ("appendonly false", "write no"),
        ("proto-max-bulk-len 64MiB", "write 64mb"),
        ("proto-max-bulk-len 1.5gb", "write 1536mb"),
        ("proto-max-bulk-len 1,000,000", "a whole number of bytes"),
        ("proto-max-bulk-len 64 mb", "with no space"),
        ("proto-max-bulk-len 4gb", "a size, 1mb to 4294967295"),
        ("hash-max-listpack-value 18446744073709551617", "must be between"),
        ("timeout 30s", "takes whole seconds"),
        ("timeout 5 m", "whole seconds"),
        ("port", "add the value"),
        ("logfile my log", "quote a value that has spaces"),
        ("logfile \"log", "close each quote"),
        ("logfile “log”", "straight quotes"),
        ("port\u{a0}7000", "invisible character U+00A0"),
        ("logfile log\u{200b}", "invisible character U+200B"),
        ("\x1b[1mport 7000", "invisible character U+001B"),
        ("logfile \"a\\x00b\"", "zero byte"),
        ("bind 127.0.0.1,::1", "not commas"),
        ("bind 127.0.0.1:7000", "directive of its own"),
        ("bind db.example", "not looked up"),
        ("dbfilename data/dump.rdb", "give the directory in 'dir'"),
        ("dir /no/such/place", "No such file or directory\n"),
        ("dir /dev/null", "Not a directory\n"),
        ("client-output-buffer-limit normal 1gb", "a soft size and seconds"),
        ("hz fast", "couldn't be parsed into an integer"),
        ("slaveof 127.0.0.1 70000", "Invalid master port"),
        ("appendonly yes", "use `nds yes`"),
        ("port 0", "nowhere to listen"),
        ("metrics-port 6379", "are both 6379"),
    ] {
        let error = Folder::with(line).error();
        assert!(error.starts_with("DIR/main.conf:1: ") && error.contains(advice), "{error}");
    }
}

#[test]
fn a_conflict_is_reported_at_the_later_line() {
    let error = Folder::with("maxmemory 1mb\nnds-watermark 2mb").error();
    assert!(error.starts_with("DIR/main.conf:2: "), "{error}");
    assert!(error.contains("nds-watermark must not be above maxmemory"), "{error}");
}

#[test]
fn a_value_in_a_legacy_code_page_is_not_guessed_at() {
    let error = Folder::with(b"requirepass s\xe9same").error();
    assert!(error.starts_with("DIR/main.conf:1: the line is not UTF-8"), "{error}");
}

#[test]
fn mistakes_on_the_command_line_are_named() {
    let error = |words| Folder::with("").load(words).unwrap_err();
    assert!(error(&["-p", "7000"]).starts_with("command line: unexpected argument '-p'"));
    assert!(error(&["--logfile", "--port", "7000"]).contains("--logfile\n    fix: add the value"));
    assert!(error(&["--prot=7000"]).contains("did you mean 'port'?"));
    assert!(error(&["--"]).contains("unknown directive"));
}

#[test]
fn passwords_are_never_shown() {
    for text in [
        "requirepass hunter2 extra",
        "requirepass \"hunter2",
        "requirepass “hunter2”",
        "requirepass=hunter2",
        "REQUIREPASS: hunter2",
        "requirepasshunter2",
        "reqirepas hunter2",
        "require pass hunter2",
        "password hunter2",
        "; requirepass hunter2",
        "port 6379 requirepass hunter2",
        "requirepass\nhunter2",
        "masterauth hunter2 extra",
        "tls-key-file-pass hunter2 extra",
        "user alice on \">hunter2",
        "rename-command CONFIG hunter2",
        "sentinel auth-pass main hunter2",
    ] {
        let error = Folder::with(text).error();
        assert!(!error.contains("hunter2") && error.contains("<hidden>"), "{error}");
    }
    let folder = Folder::with("requirepass hunter2\nmasterauth hunter2\n");
    assert!(!folder.load(&["--requirepas=hunter2"]).unwrap_err().contains("hunter2"));
    let shown = format!("{:?}", folder.load(&[]).unwrap());
    assert!(!shown.contains("hunter2") && shown.contains("requirepass: \"<hidden>\""), "{shown}");
}

#[test]
fn other_kinds_of_file_are_refused() {
    let folder = Folder::with("");
    for (bytes, reason) in [
        (&b"REDIS0010\xfa\x09redis-ver"[..], "it is an RDB dump"),
        (b"port 1\nport \0 2\n", "line 2 has a zero byte"),
        (b"\xff\xfep\0o", "not text in UTF-8 or UTF-16"),
        (&vec![b'#'; (1 << 20) + 1], "over 1 MiB"),
        ("lorem ipsum\n".repeat(1000).as_bytes(), "conf:101: stopped reading after 100 problems"),
        (b"include /dev/zero", "over 1 MiB"),
        (b"include /", "Is a directory"),
    ] {
        folder.write(MAIN, bytes);
        assert!(folder.error().contains(reason), "{}", folder.error());
    }
    fs::remove_file(folder.path(MAIN)).unwrap();
    assert_eq!(folder.error(), "DIR/main.conf: cannot read the file: No such file or directory");
}

#[test]
fn any_line_either_loads_or_gets_a_printable_error() {
    let pieces: Vec<&str> =
        " | | |\"|'|\\|\\x|#|=|-|*|0|1|99999999999999999999|gb|%|.|é|“|\t|\x07|\
                             \u{feff}|yes|normal|pass|İ"
            .split('|')
            .collect();
    let defaults = Config::default();
    let names: Vec<_> = defaults.entries().into_iter().map(|(name, _)| name).collect();
    let (folder, mut random) = (Folder::with(""), fastrand::Rng::with_seed(1));
    for _ in 0..3000 {
        let name = *random.choice(&names).unwrap();
        let length = random.usize(..8);
        let value: String = (0..length).map(|_| *random.choice(&pieces).unwrap()).collect();
        folder.write(MAIN, format!("{name}{}{value}", if random.u8(..4) == 0 { "" } else { " " }));
        let set = defaults.with_changes(&[(name.as_bytes(), value.as_bytes())], Peer::Remote);
        for error in folder.load(&[]).err().into_iter().chain(set.err().map(|e| e.to_string())) {
            assert!(!error.contains(|c: char| c.is_control() && c != '\n'), "{error:?}");
        }
    }
}
