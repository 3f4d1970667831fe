//! The directives of a proxy. Each is about the array of the `array` line above it.

use ring::Algorithm;

use crate::array::SCHEMES;
use crate::directive::{Directive, Field, Role, Scope};
use crate::syntax::array::{Credentials, Distribution, KeyPart, Nodes, Places, Section, Span};
use crate::syntax::{Choice, LONG_MAX, Number, Text, YesNo};
use crate::{Address, EtcdUrl};

macro_rules! row {
    ($name:literal, $field:ident, $syntax:expr, $about:literal) => {{
        let field = Field {
            syntax: $syntax,
            get: |config| &config.arrays[config.section].$field,
            get_mut: |config| &mut config.arrays[config.section].$field,
        };
        Directive::new($name, Role::Honoured(Box::new(field)), $about).of(Scope::Array)
    }};
}

#[rustfmt::skip]
pub fn rows() -> Vec<Directive> {
    let section = Field { syntax: Section, get: |config| config, get_mut: |config| config };
    vec![
        Directive::new("array", Role::Honoured(Box::new(section)),
            "Begins a named array on a port of its own. The `array-` lines below it are about that array.")
            .of(Scope::Array).immutable(),
        row!("array-node", nodes, Nodes,
            "A node; repeat it. With any, the server is a [proxy](arrays.md) and stores no keys.").immutable(),
        row!("array-previous-node", previous_nodes, Nodes,
            "A node of the [previous ring](resharding.md), where keys may still be; repeat it.").immutable(),
        row!("array-placement", placement, Choice(SCHEMES.into()),
            "Whose placement of keys to follow.").immutable(),
        row!("array-algorithm", algorithm, Choice(Algorithm::NAMES.into()),
            "The hash of keys.").immutable(),
        row!("array-function", function, KeyPart,
            "The part of a key that is hashed.").immutable(),
        row!("array-distributor", distributor, Distribution,
            "Chooses nodes in the place of `array-placement`.").immutable(),
        row!("array-index", index, YesNo,
            "Keeps RedisArray's set of the keys on each node.").immutable(),
        row!("array-auth", auth, Credentials,
            "How to log in to the nodes.").immutable().secret(),
        row!("array-tls", tls, YesNo,
            "Speaks TLS to the nodes and the Sentinels, with the certificates that `tls-replication` would use.").immutable(),
        row!("array-trust-scripts", trust_scripts, YesNo,
            "Lets users with limited rules run scripts, which then [may do anything](arrays.md#users)."),
        row!("array-lazy-connect", lazy_connect, YesNo,
            "Connects to a node only once it is needed.").immutable(),
        row!("array-connect-timeout", connect_timeout, Span { unit_millis: 1000, min_millis: 1 },
            "How long it may take to find a node and connect to it."),
        row!("array-read-timeout", read_timeout, Span { unit_millis: 1000, min_millis: 0 },
            "How long a node may be silent while it owes a reply; 0 is for ever."),
        row!("array-retry-interval", retry_interval, Span { unit_millis: 1, min_millis: 0 },
            "The first pause before a node that is down is tried again. It doubles, up to 16 times that."),
        row!("array-autorehash", autorehash, YesNo,
            "Has a read move its key from the previous ring, as a write does."),
        row!("array-rehash-rate", rehash_rate, Number::integer(0, LONG_MAX),
            "The most keys that `ARRAY REHASH` moves in a second; 0 is no limit."),
        row!("array-rehash-max-memory", rehash_max_memory, Number::size(0, LONG_MAX),
            "The most memory for the names of keys that must move with their hash tag."),
        row!("array-sentinel", sentinels, Places { parse: |text| Address::parse(text, 26379), form: "host:port" },
            "A [Sentinel](cluster.md#sentinel) that knows where the `sentinel:` nodes are; list them all.").immutable(),
        row!("array-sentinel-auth", sentinel_auth, Credentials,
            "How to log in to the Sentinels.").immutable().secret(),
        row!("array-etcd", etcd, Places { parse: EtcdUrl::parse, form: "http[s]://host:port" },
            "The members of the etcd through which proxies [share the ring](cluster.md#several-proxies).").immutable(),
        row!("array-etcd-auth", etcd_auth, Credentials,
            "How to log in to etcd.").immutable().secret(),
        row!("array-etcd-prefix", etcd_prefix, Text,
            "The array's keys in etcd begin with this, a slash and its name.").immutable(),
        row!("array-etcd-lease", etcd_lease, Number::integer(2, 3600),
            "The seconds for which the other proxies wait for one that has lost touch with etcd.").immutable(),
        row!("array-serve-without-lease", serve_without_lease, YesNo,
            "Goes on by the last known ring [without a lease](cluster.md#while-etcd-is-down). Safe only while nobody changes the ring."),
    ]
}
