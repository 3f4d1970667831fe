use std::path::Path;
use std::time::Duration;

use ringkeep_config::{BindAddress, Config, LogLevel, load};

use crate::{Folder, MAIN, get, utf16};

#[test]
fn the_example_loads_without_notices() {
    let loaded = load(Some(Path::new("../../config/ringkeep.conf")), &[]).unwrap();
    assert_eq!(loaded.notices, [""; 0]);
    let config = loaded.config;
    assert_eq!((config.port, config.metrics_port), (6379, 9121));
    assert_eq!(get(&config, "bind"), "127.0.0.1 -::1");
    assert!(config.file().unwrap().is_absolute());
}

#[test]
fn no_arguments_give_the_defaults() {
    assert_eq!(load(None, &[]).unwrap().config, Config::default());
}

#[test]
fn values_reach_their_fields_and_later_lines_win() {
    let config = Folder::with(
        "port 1\nport 7000\ntimeout 30\nunixsocketperm 770\nloglevel WARNING\nlogfile \"\"\n\
         hash-max-ziplist-value 1k\nzset-max-listpack-value 1KB\nproto-max-bulk-len 2gb\n\
         client-output-buffer-limit slave 2m 1m 5\nclient-output-buffer-limit normal 0 0 0\n\
         bind LocalHost -127.0.0.1 -::*",
    )
    .config();
    assert_eq!((config.port, config.timeout), (7000, Duration::from_secs(30)));
    assert_eq!((config.unixsocketperm, config.loglevel), (0o770, LogLevel::Warning));
    assert_eq!((config.hash_max_listpack_value, config.zset_max_listpack_value), (1000, 1024));
    assert_eq!((config.proto_max_bulk_len, config.logfile), (2 << 30, None));
    let limits = config.client_output_buffer_limit;
    let hard = [limits.normal, limits.replica, limits.pubsub].map(|limit| limit.hard_bytes);
    assert_eq!(hard, [0, 2_000_000, 32 << 20]);
    let address = |ip: &str, optional| BindAddress { ip: ip.parse().unwrap(), optional };
    assert_eq!(config.bind, [address("127.0.0.1", false), address("::", true)]);
}

#[test]
fn the_editor_makes_no_difference() {
    let clean = "port 7000\n# Café\n\nrequirepass \"sésame ouvre\"\nprotected-mode no\n";
    let folder = Folder::with(clean);
    let expected = folder.config();
    assert_eq!(expected.requirepass.as_deref(), Some("sésame ouvre".as_bytes()));
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        marked.clone().into_bytes(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', " \t\n\u{feff}\u{a0}\t").into(),
        clean.replace("port ", "PoRt\t\t").replace(" no\n", " NO").into(),
        [b"# Caf\xe9\n", clean.as_bytes()].concat(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
    ] {
        folder.write(MAIN, &bytes);
        assert_eq!(folder.config(), expected, "{}", bytes.escape_ascii());
    }
}

#[test]
fn the_command_line_wins_over_the_file() {
    let folder = Folder::with("port 1\nrequirepass old\n");
    let cases: [(&[&str], _, _); 9] = [
        (&["--port", "7000"], "port", "7000"),
        (&["--PORT=7000"], "port", "7000"),
        (&["--port 7000"], "port", "7000"),
        (&["--bind", "*", "-::1", "--save", ""], "bind", "* -::1"),
        (&["--bind", "127.0.0.2 ::1"], "bind", "127.0.0.2 ::1"),
        (&["--save", "--port", "2", "--save"], "port", "2"),
        (&["--requirepass", "--a \"b\"\n=#"], "requirepass", "--a \"b\"\n=#"),
        (&["--requirepass=a=b c"], "requirepass", "a=b c"),
        (&["--requirepass="], "requirepass", ""),
    ];
    for (words, name, value) in cases {
        assert_eq!(get(&folder.load(words).unwrap().config, name), value, "{words:?}");
    }
}

#[test]
fn a_later_line_withdraws_an_unsupported_value() {
    let folder = Folder::with("syslog-enabled yes\nappendonly yes\nappendonly yes\n");
    assert_eq!(folder.error().matches("is supported").count(), 3);
    let config = folder.load(&["--syslog-enabled", "no", "--appendonly", "no"]).unwrap().config;
    assert_eq!([get(&config, "syslog-enabled"), get(&config, "appendonly")], ["no", "no"]);
}

#[test]
fn the_save_lines_of_a_file_add_up_and_an_option_replaces_them() {
    for (text, words, rules) in [
        ("", &[][..], "3600 1 300 100 60 10000"),
        ("save 900 1\nsave 60 100 5 0\n", &[], "900 1 60 100 5 0"),
        ("save 900 1\nsave \"\"\nsave 1 1\n", &[], "1 1"),
        ("save 900 1\n", &["--save", "5", "1", "--save", "1 5"], "5 1 1 5"),
    ] {
        assert_eq!(get(&Folder::with(text).load(words).unwrap().config, "save"), rules, "{text}");
    }
}

#[test]
fn tuning_gets_a_notice_unless_it_is_the_default() {
    let folder = Folder::with("hz 50\nhz 10\nrepl-backlog-size 1024kb\nio-threads 4\nvm-pages 1\n");
    let loaded = folder.load(&[]).unwrap();
    assert_eq!(
        folder.shorten(loaded.notices.join("\n")),
        "DIR/main.conf:4: 'io-threads' has no effect. \
         Every worker does its own I/O; set `threads` instead.\n\
         DIR/main.conf:5: 'vm-pages' has no effect. Redis has dropped it; remove the line."
    );
    assert_eq!(get(&loaded.config, "io-threads"), "4");
}

#[test]
fn an_empty_file_gets_a_notice() {
    let folder = Folder::with("\n");
    let notices = folder.load(&[]).unwrap().notices;
    assert_eq!(folder.shorten(notices.concat()), "DIR/main.conf: the file is empty");
}
