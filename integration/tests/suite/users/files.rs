//! Users that outlast the process: in an `aclfile`, or in `user` lines.

use std::path::PathBuf;
use std::{fs, process};

use ringkeep_integration::{Client, Launcher, Server, error_starting, ringkeep_binary};
use tempfile::TempDir;

use crate::support::{SHARDS, assert_contains, expect_alike};

/// Rules that are easy to write down wrongly.
const AWKWARD_USERS: [&str; 4] = [
    r#"ACL SETUSER quoted on ">two words" "~it's" '~"q' ~(open +get "(~close) \"~a'b\" +set)""#,
    r#"ACL SETUSER "\xff#" on ">\x00\n" "~\xfe" "&\x01" +select|3"#,
    "ACL SETUSER starred on nopass %R~* %W~* ~more +@read",
    "ACL SETUSER default -flushall -debug",
];

struct AclFile(TempDir);

impl AclFile {
    fn new(text: &str) -> Self {
        let file = Self(TempDir::new().unwrap());
        file.write(text);
        file
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("users.acl")
    }

    fn write(&self, text: &str) {
        fs::write(self.path(), text).unwrap();
    }

    fn given_to(&self, launcher: Launcher) -> Launcher {
        launcher.set("aclfile", self.path().display())
    }
}

fn ringkeep() -> Launcher {
    Server::ringkeep().threads(SHARDS)
}

fn restart(server: &mut Server) -> Client {
    server.kill();
    server.restart();
    server.client()
}

#[test]
fn each_server_reads_the_file_that_the_other_saved() {
    let users = [
        "ACL SETUSER alice on >one >two ~a* %R~r* %W~w* &news:* +@all -@dangerous -hset +info",
        "ACL SETUSER bob on nopass +@read -get +select|1 +config|get (+set ~b*) (+publish &*)",
        "ACL SETUSER carol off >three allkeys +@all -debug -cluster|reset",
    ];
    let requests = "GET a,GET w,SET w 1,SET b 1,HSET a f v,HGET r f,INFO,FLUSHALL,SELECT 1,SELECT 2,\
                    CONFIG GET a,CONFIG SET a b,PUBLISH news:1 m,PUBLISH other m";
    for [writer, reader] in [[ringkeep(), Server::redis()], [Server::redis(), ringkeep()]] {
        let file = AclFile::new("");
        let writer = file.given_to(writer).start();
        let mut first = writer.client();
        users.iter().chain(&["ACL SAVE"]).for_each(|&line| first.expect(line, "OK"));
        let reader = file.given_to(reader).start();
        let mut second = reader.client();
        for user in ["alice", "bob", "carol"] {
            for request in requests.split(',') {
                expect_alike(&mut second, &mut first, &[&format!("ACL DRYRUN {user} {request}")]);
            }
        }
        expect_alike(
            &mut second,
            &mut first,
            &["AUTH alice two", "AUTH carol three", "AUTH bob x"],
        );
    }
}

#[test]
fn awkward_rules_come_back_after_a_restart() {
    let file = AclFile::new("");
    for (launcher, save) in
        [(file.given_to(ringkeep()), "ACL SAVE"), (ringkeep().config(""), "CONFIG REWRITE")]
    {
        let mut server = launcher.start();
        let mut admin = server.client();
        AWKWARD_USERS.iter().for_each(|&line| admin.expect(line, "OK"));
        // Whether or not it is a name, it must not come back as another.
        admin.call("ACL SETUSER '' on nopass +@all");
        admin.expect(save, "OK");
        let before = admin.call("ACL LIST");
        let mut admin = restart(&mut server);
        admin.expect("ACL LIST", before);
        admin.expect("AUTH quoted 'two words'", "OK");
    }
}

#[test]
fn load_keeps_the_clients_of_the_users_that_remain() {
    let file = AclFile::new("user stays on >a +@all ~*\nuser goes on >b +@all ~*\n");
    let server = file.given_to(ringkeep()).start();
    let [mut admin, mut stays, mut goes] = [(); 3].map(|()| server.client());
    stays.expect("AUTH stays a", "OK");
    goes.expect("AUTH goes b", "OK");
    admin.expect("ACL SETUSER unsaved on", "OK");

    file.write("# A comment.\r\n\r\nuser stays on >c +ping\r\nuser new on nopass\r\n");
    admin.expect("ACL LOAD", "OK");
    admin.expect("ACL USERS", ["default", "new", "stays"]);
    goes.expect_closed();
    stays.expect("PING", "PONG");
    stays.expect("GET k", error_starting("NOPERM"));
    stays.expect("AUTH stays a", error_starting("WRONGPASS"));
}

#[test]
fn a_bad_file_changes_nothing_and_is_reported_by_line() {
    let file = AclFile::new("user alice on >a\n");
    let mut server = file.given_to(ringkeep()).start();
    let mut admin = server.client();
    let before = admin.call("ACL LIST");
    file.write("user bob on\nuser carol +nosuch\nuser bob off\nuser dave hunter2\n>hunter2\n");
    let refusal = admin.call("ACL LOAD").to_string();
    admin.expect("ACL LIST", before);
    server.kill();
    for report in [refusal, server.expect_failed_restart()] {
        assert_contains(&report, &["acl:2:", "+nosuch", "acl:3: Duplicate", "acl:4:", "acl:5:"]);
        assert!(!report.contains("hunter2"), "{report}");
    }
}

#[test]
fn a_file_that_cannot_be_reached_is_an_error() {
    let file = AclFile::new("user alice on\n");
    let server = file.given_to(ringkeep()).start();
    fs::remove_dir_all(file.0.path()).unwrap();
    let mut admin = server.client();
    admin.expect("ACL LOAD", error_starting("ERR Error loading ACLs"));
    admin.expect("ACL SAVE", error_starting("ERR There was an error trying to save"));
    admin.expect("ACL USERS", ["alice", "default"]);
    assert_contains(&file.given_to(ringkeep()).expect_failure(), &["aclfile", "users.acl"]);
}

#[test]
fn loading_a_file_without_the_default_user_keeps_requirepass() {
    let file = AclFile::new("user alice on\n");
    let server = file.given_to(ringkeep()).set("requirepass", "secret").start();
    let mut admin = server.client();
    admin.expect("PING", error_starting("NOAUTH"));
    admin.expect("AUTH secret", "OK");
    admin.expect("ACL LOAD", "OK");
    server.client().expect("PING", error_starting("NOAUTH"));
}

#[test]
fn rewrite_saves_changed_new_and_deleted_users() {
    let text = "user changed on >old +get ~*\nuser deleted on >a\nuser deleted on >b +@all\n";
    let mut server = ringkeep().config(text).start();
    let mut admin = server.client();
    admin.expect("ACL SETUSER changed <old >hunter2", "OK");
    admin.expect("ACL DELUSER deleted", 1);
    admin.expect("ACL SETUSER added on nopass", "OK");
    admin.expect("ACL SETUSER brief on nopass", "OK");
    admin.expect("CONFIG REWRITE", "OK");
    admin.expect("ACL DELUSER brief", 1);
    admin.expect("CONFIG REWRITE", "OK");
    assert!(!fs::read_to_string(server.config_path()).unwrap().contains("hunter2"));

    let mut admin = restart(&mut server);
    admin.expect("ACL USERS", ["added", "changed", "default"]);
    admin.expect("AUTH changed old", error_starting("WRONGPASS"));
    admin.expect("AUTH changed hunter2", "OK");
}

#[test]
fn rewrite_saves_the_last_password_of_the_default_user_however_it_was_set() {
    let mut server = ringkeep().config("requirepass first\n").start();
    let mut old = "first";
    for (change, new) in [
        ("ACL SETUSER default resetpass >second", "second"),
        ("CONFIG SET requirepass third", "third"),
    ] {
        let mut admin = server.client();
        admin.expect(["AUTH", old], "OK");
        admin.expect(change, "OK");
        admin.expect("CONFIG REWRITE", "OK");
        let mut admin = restart(&mut server);
        admin.expect(["AUTH", old], error_starting("WRONGPASS"));
        admin.expect(["AUTH", new], "OK");
        old = new;
    }
}

#[test]
fn rewrite_fails_if_an_included_file_would_bring_a_user_back() {
    let included = AclFile::new("user alice on nopass +@all\n");
    let server = ringkeep().config(format!("include {}\n", included.path().display())).start();
    let mut admin = server.client();
    admin.expect("ACL DELUSER alice", 1);
    admin.expect("ACL SETUSER bob", "OK");
    admin.expect("CONFIG REWRITE", error_starting("ERR Rewriting config file: an included file"));
}

#[test]
fn check_reads_the_rules() {
    let (good, bad) = (AclFile::new("user a on +get\n"), AclFile::new("\nuser a +nosuch\n"));
    let named = |file: &AclFile| format!("aclfile {}\n", file.path().display());
    for (text, is_valid, part) in [
        (named(&good), true, "valid"),
        ("user a on >hunter2 (+get ~a)".into(), true, "valid"),
        (named(&bad), false, "users.acl:2:"),
        ("user a on >hunter2 +nosuch".into(), false, "+nosuch"),
        ("user a on \">hunter2".into(), false, "unbalanced quotes"),
        (named(&good) + "user b >hunter2", false, "both 'user' lines and an 'aclfile'"),
    ] {
        let config = AclFile::new(&text);
        let mut check = process::Command::new(ringkeep_binary());
        let output = check.arg("check").arg(config.path()).output().unwrap();
        let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.success(), is_valid, "{text}: {report}");
        assert!(report.contains(part) && !report.contains("hunter2"), "{text}: {report}");
    }
}
