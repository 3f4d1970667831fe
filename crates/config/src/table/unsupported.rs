//! Directives that ask for something the server does not do. Accepting them would be a lie.

use crate::directive::{Directive, Remembered, Role};
use crate::syntax::checked::{SHUTDOWN_FLAGS, SIZE_OR_PERCENT};
use crate::syntax::{Number, Syntax, Text, UINT_MAX, YesNo, one_of};

const NO_AOF: &str = "Ringkeep has no append-only file. NDS has a journal: use `nds yes`, \
                      with `nds-sync yes` in the place of `appendfsync always`.";
const NO_MODULES: &str = "Ringkeep does not load modules. Remove the line.";
const PLAIN_KEYS: &str =
    "Ringkeep does not read encrypted keys. Decrypt the key with `openssl pkey`.";
const SIGNALS: &str = "On a signal Ringkeep does what a plain `SHUTDOWN` does. Remove the line.";

fn fixed(
    name: &'static str,
    syntax: impl Syntax<Value: Default>,
    only: &str,
    why: &'static str,
) -> Directive {
    Directive::new(name, Role::Fixed(Remembered::boxed(name, syntax, only)), why)
}

fn refused(name: &'static str, why: &'static str) -> Directive {
    Directive::new(name, Role::Refused, why).file_only()
}

#[rustfmt::skip]
pub fn rows() -> Vec<Directive> {
    let up_to = |max| Number::<i128>::integer(0, max);
    vec![
        fixed("appendonly", YesNo, "no", NO_AOF),
        fixed("replica-read-only", YesNo, "yes",
            "A Ringkeep replica takes writes only from its primary. Remove the line.")
            .alias("slave-read-only"),
        fixed("replica-ignore-maxmemory", YesNo, "yes",
            "A Ringkeep replica destroys no key that its primary has. Use `nds yes` to limit its memory.")
            .alias("slave-ignore-maxmemory"),
        fixed("maxmemory-clients", SIZE_OR_PERCENT, "0",
            "Ringkeep limits each client, not their sum. \
             Use `client-query-buffer-limit` and `client-output-buffer-limit`."),
        fixed("syslog-enabled", YesNo, "no",
            "Ringkeep does not write to syslog. Use `logfile`, or collect its output.").immutable(),
        fixed("shutdown-on-sigint", SHUTDOWN_FLAGS, "default", SIGNALS),
        fixed("shutdown-on-sigterm", SHUTDOWN_FLAGS, "default", SIGNALS),
        fixed("oom-score-adj", one_of("no yes relative absolute"), "no",
            "Ringkeep leaves its OOM score alone. Set it with `choom` or the service manager."),
        fixed("server_cpulist", Text, "",
            "Ringkeep runs on the cores it is given. Choose them with `taskset`.").immutable(),
        fixed("socket-mark-id", up_to(UINT_MAX), "0",
            "Ringkeep does not mark its sockets. Match on the port instead.").immutable(),
        fixed("cluster-enabled", YesNo, "no",
            "Ringkeep does not speak Redis Cluster. \
             Remove the line, and connect as to a single server.").immutable(),
        fixed("tls-key-file-pass", Text, "", PLAIN_KEYS).secret(),
        fixed("tls-client-key-file-pass", Text, "", PLAIN_KEYS).secret(),
        fixed("tls-cluster", YesNo, "no",
            "Ringkeep has no cluster bus, and `MIGRATE` does not use TLS. Remove the line."),
        fixed("tls-ciphers", Text, "",
            "With TLS 1.2 Ringkeep offers only ECDHE with AES-GCM or ChaCha20. Remove the line."),
        fixed("enable-debug-command", one_of("no yes local"), "no",
            "Ringkeep has no `DEBUG` command to enable. Remove the line.").immutable(),
        fixed("enable-module-command", one_of("no yes local"), "no", NO_MODULES).immutable(),
        fixed("vm-enabled", YesNo, "no",
            "Virtual memory was removed from Redis. Remove the line.").file_only(),
        fixed("gopher-enabled", YesNo, "no",
            "Gopher was removed from Redis. Remove the line.").file_only(),

        refused("loadmodule", NO_MODULES),
        refused("rename-command",
            "Ringkeep does not rename or hide commands. \
             Remove the line, and take the command from the users that must not have it: `user default ... -flushall`.").secret(),
        refused("sentinel",
            "Ringkeep is not a Sentinel. Give this file to `redis-sentinel`.").secret(),
    ]
}
