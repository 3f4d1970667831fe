use crate::{Folder, Peer, get, set, set_as};

const ENDPOINTS: &str = "expiry-zmq-endpoints";
const TYPES: &str = "expiry-zmq-types";

#[test]
fn endpoints_add_up_until_an_empty_value() {
    let text = format!("{ENDPOINTS} tcp://*:1 ipc://a\n{ENDPOINTS} tcp://[::1]:2 ipc://a\n");
    let folder = Folder::with(&text);
    assert_eq!(get(&folder.config(), ENDPOINTS), "ipc://a tcp://*:1 tcp://[::1]:2");
    folder.config().rewrite().unwrap();
    assert_eq!(folder.text(), text);

    let option = format!("--{ENDPOINTS}");
    let replaced = folder.load(&[&option, "", &option, "ipc://b"]).unwrap().config;
    assert_eq!(get(&replaced, ENDPOINTS), "ipc://b");
    replaced.rewrite().unwrap();
    assert_eq!(folder.config(), replaced);

    let refusal = set_as(Peer::Local, &replaced, &[(ENDPOINTS, "ipc://c")]).unwrap_err();
    assert!(refusal.contains("immutable"), "{refusal}");
}

#[test]
fn a_bad_endpoint_is_refused_by_name() {
    let too_long = format!("ipc://{}", "x".repeat(108));
    for endpoint in [
        "127.0.0.1:5555",
        "udp://127.0.0.1:5555",
        "inproc://name",
        "tcp://127.0.0.1",
        "tcp://*:0",
        "tcp://*:*",
        "tcp://*:70000",
        "tcp://eth0:5555",
        "ipc://",
        "ipc://*",
        "ipc://a,ipc://b",
        &too_long,
    ] {
        let error = Folder::with(format!("{ENDPOINTS} {endpoint}")).error();
        assert!(error.contains(&format!("'{endpoint}' is not a ZeroMQ endpoint")), "{error}");
    }
    let error = Folder::with(format!(r#"{ENDPOINTS} ipc://a "ipc://b\x00""#)).error();
    assert!(error.contains("is not a ZeroMQ endpoint"), "{error}");
}

#[test]
fn types_are_those_beyond_strings_and_hashes() {
    let config = Folder::with(format!("{TYPES} ZSET stream list zset")).config();
    assert_eq!(get(&config, TYPES), "list zset stream");
    assert_eq!(get(&set(&config, &[(TYPES, "")]), TYPES), "");
    let refusal = |value| set_as(Peer::Local, &config, &[(TYPES, value)]).unwrap_err();
    assert!(refusal("list string").contains("always sent"));
    assert!(refusal("module").contains("list, set, zset, stream"));
}
