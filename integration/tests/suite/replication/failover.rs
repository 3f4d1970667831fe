//! A replica takes over, by hand. `arrays::sentinels` has Sentinel do it.

use ringkeep_integration::Server;

use super::{Storage, assert_same_data, catch_up, follow, primary, redis, replica_of, syncs};
use crate::nds::rig::beside;

#[test]
fn a_promotion_costs_no_copy_whoever_is_promoted() {
    let first = primary(Storage::Nds).start();
    let others = [primary(Storage::Memory).threads(2), redis()].map(|it| replica_of(&first, it));
    let servers: Vec<&Server> = [&first].into_iter().chain(&others).collect();
    for turn in 0..4 {
        let (old, new) = (servers[turn % 3], servers[(turn + 1) % 3]);
        old.client().pipeline([&format!("SELECT {turn}"), "RPUSH log before"]);
        servers
            .iter()
            .filter(|it| it.port() != old.port())
            .for_each(|it| catch_up(it, &mut old.client()));

        let mut client = new.client();
        client.pipeline(["CONFIG RESETSTAT", "REPLICAOF NO ONE", "RPUSH log after"]);
        assert_eq!(client.info_field("master_replid2"), old.client().info_field("master_replid"));
        for server in servers.iter().filter(|it| it.port() != new.port()) {
            follow(server, new.port());
            catch_up(server, &mut client);
            assert_same_data(server, new);
        }
        assert_eq!(syncs(&mut client), [0, 2], "in turn {turn}");
    }
}

#[test]
fn a_former_primary_loses_the_writes_that_only_it_has() {
    for storage in [Storage::Memory, Storage::Nds] {
        let old = primary(storage).start();
        let (new, mut writer, mut count) = (replica_of(&old, primary(storage)), old.client(), 0);
        let write = || {
            count += 1;
            writer.pipeline((0..8).map(|it| format!("INCR n{it}:{}", count % 10)));
        };
        // Some are admitted before the change of role, and run after it.
        beside(write, || {
            new.client().pipeline(["REPLICAOF NO ONE", "SET marker v"]);
            old.client().expect("SET lost v", "OK");
            follow(&old, new.port());
            catch_up(&old, &mut new.client());
        });
        assert_same_data(&old, &new);
        old.client().expect("EXISTS marker lost", 1);
    }
}
