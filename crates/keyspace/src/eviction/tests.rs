use super::*;
use crate::{Db, Event, EventClasses, KeyHasher, Layout, Settings, Ttl};

const MINUTE: i64 = 60_000;

fn keyspace(among: Among, order: Order) -> Keyspace {
    let eviction = Eviction { policy: Some(Policy { among, order }), ..Eviction::default() };
    let layout = Layout { databases: 16, shards: 1, hasher: KeyHasher::new(3) };
    Keyspace::new(layout, Settings { eviction, ..Settings::default() }, 1)
}

fn set(keyspace: &mut Keyspace, key: u32, now: i64, ttl: Ttl) {
    let mut db = Db::of_one(keyspace, key as usize % 2, UnixMillis(now));
    db.write(&key.to_le_bytes()).set_string(&[0; 20], ttl, Event::Set);
}

fn read(keyspace: &mut Keyspace, key: u32, now: i64) -> bool {
    Db::of_one(keyspace, key as usize % 2, UnixMillis(now)).read(&key.to_le_bytes()).exists()
}

fn survivors(keyspace: &mut Keyspace, keys: std::ops::Range<u32>) -> usize {
    keys.filter(|&key| read(keyspace, key, 0)).count()
}

fn evict_a_third(keyspace: &mut Keyspace, now: i64) {
    let bytes = keyspace.usage().bytes / 4;
    assert!(keyspace.evict(bytes, UnixMillis(now), || false) >= bytes);
}

#[test]
fn lru_spares_the_recent_keys() {
    for among in [Among::AllKeys, Among::Volatile] {
        let mut keyspace = keyspace(among, Order::LeastRecent);
        (0..10_000)
            .for_each(|key| set(&mut keyspace, key, key.into(), Ttl::Until(UnixMillis(1 << 40))));
        (0..1000).for_each(|key| _ = read(&mut keyspace, key, 20_000));
        evict_a_third(&mut keyspace, 20_000);
        assert_eq!(survivors(&mut keyspace, 0..1000), 1000);
        assert!(survivors(&mut keyspace, 1000..3000) < 400);
        assert!(survivors(&mut keyspace, 8000..10_000) > 1990);
    }
}

#[test]
fn lfu_spares_the_frequent_keys_and_forgets_in_time() {
    let mut keyspace = keyspace(Among::AllKeys, Order::LeastFrequent);
    (0..10_000).for_each(|key| set(&mut keyspace, key, 0, Ttl::Clear));
    (0..100_000).for_each(|use_| set(&mut keyspace, use_ % 1000, 0, Ttl::Clear));
    evict_a_third(&mut keyspace, 0);
    assert_eq!(survivors(&mut keyspace, 0..1000), 1000);

    let mut frequency =
        |now| Db::of_one(&mut keyspace, 0, UnixMillis(now)).frequency(&0u32.to_le_bytes());
    let fresh = frequency(0).unwrap();
    assert!((7..20).contains(&fresh), "{fresh}");
    assert_eq!([frequency(3 * MINUTE), frequency(999 * MINUTE)], [Some(fresh - 3), Some(0)]);
}

#[test]
fn volatile_policies_touch_only_keys_with_a_deadline() {
    for order in [Order::LeastRecent, Order::LeastFrequent, Order::Random, Order::SoonestDeadline] {
        let mut keyspace = keyspace(Among::Volatile, order);
        (0..500).for_each(|key| set(&mut keyspace, key, 0, Ttl::Clear));
        (500..1000).for_each(|key| set(&mut keyspace, key, 0, Ttl::Until(UnixMillis(key.into()))));
        keyspace.evict(100 * 48, UnixMillis(0), || false);
        if order == Order::SoonestDeadline {
            assert_eq!(
                [survivors(&mut keyspace, 500..600), survivors(&mut keyspace, 600..1000)],
                [0, 400]
            );
        }
        keyspace.evict(usize::MAX, UnixMillis(0), || false);
        assert_eq!((keyspace.counters().evicted, survivors(&mut keyspace, 0..500)), (500, 500));
        assert_eq!(shares(&[keyspace.survey(UnixMillis(0))]), [0.0]);
    }
}

#[test]
fn a_victim_that_is_due_expires_instead() {
    let mut keyspace = keyspace(Among::AllKeys, Order::Random);
    set(&mut keyspace, 0, 0, Ttl::Until(UnixMillis(5)));
    set(&mut keyspace, 1, 0, Ttl::Clear);
    keyspace.listen_to(EventClasses::all());
    keyspace.evict(usize::MAX, UnixMillis(6), || false);
    let mut events: Vec<_> = keyspace.take_notifications().map(|it| (it.db, it.event)).collect();
    events.sort_by_key(|&(db, _)| db);
    assert_eq!(events, [(0, Event::Expired), (1, Event::Evicted)]);
}

#[test]
fn the_shard_with_the_cold_keys_gives_them_up() {
    let [mut idle, mut busy, mut empty] =
        [(); 3].map(|()| keyspace(Among::AllKeys, Order::LeastRecent));
    (0..3000).for_each(|key| set(&mut idle, key, 0, Ttl::Clear));
    (0..6000).for_each(|key| set(&mut busy, key, MINUTE, Ttl::Clear));
    let surveys = [&mut idle, &mut busy, &mut empty].map(|shard| shard.survey(UnixMillis(MINUTE)));
    assert_eq!(shares(&surveys), [1.0, 0.0, 0.0]);
}
