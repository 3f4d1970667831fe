use std::collections::HashSet;

use super::*;
use crate::{EventClasses, Hash, KeyHasher, Layout};

fn keyspaces(shards: usize) -> Vec<Keyspace> {
    let layout = Layout { databases: 16, shards, hasher: KeyHasher::new(9) };
    let new = |_| {
        let mut keyspace = Keyspace::new(layout, Settings::default(), 1);
        keyspace.listen_to(EventClasses::all());
        keyspace
    };
    (0..shards).map(new).collect()
}

fn keyspace() -> Keyspace {
    keyspaces(1).remove(0)
}

fn at(keyspace: &mut Keyspace, now: i64) -> Db<'_> {
    Db::of_one(keyspace, 0, UnixMillis(now))
}

fn set_until(db: &mut Db<'_>, key: &str, deadline: i64) {
    db.write(key.as_bytes()).set_string(b"v", Ttl::Until(UnixMillis(deadline)), Event::Set);
}

fn events(keyspace: &mut Keyspace) -> Vec<&'static str> {
    keyspace.take_notifications().map(|notification| notification.event.name()).collect()
}

fn fill_hash(db: &mut Db<'_>, key: &[u8], fields: u32) {
    let fill = |hash: &mut crate::Edit<'_, Hash>| {
        (0..fields).for_each(|field| _ = hash.insert(&field.to_le_bytes(), b"v"));
    };
    db.write(key).upsert(Event::HSet, fill).unwrap();
}

#[test]
fn a_key_lives_through_its_deadline_and_expires_once() {
    let mut keyspace = keyspace();
    set_until(&mut at(&mut keyspace, 0), "k", 100);
    assert!(at(&mut keyspace, 100).read(b"k").exists());
    assert!(!keyspace.expire_some(UnixMillis(100)));
    assert!(!at(&mut keyspace, 101).read(b"k").exists());
    assert!(!keyspace.expire_some(UnixMillis(101)));
    assert_eq!(events(&mut keyspace), ["new", "set", "expire", "expired", "keymiss"]);
    assert_eq!(keyspace.usage(), crate::Usage::default());
}

#[test]
fn the_active_cycle_finds_the_few_due_keys_among_many() {
    let mut keyspace = keyspace();
    for key in 0..20_000 {
        let mut db = Db::of_one(&mut keyspace, key % 3, UnixMillis(0));
        set_until(&mut db, &key.to_string(), if key % 100 == 0 { 50 } else { 1_000_000 });
    }
    assert_eq!(keyspace.next_deadline(), Some(UnixMillis(50)));
    while keyspace.expire_some(UnixMillis(51)) {}
    assert_eq!((keyspace.counters().expired, keyspace.usage().keys), (200, 19_800));
    assert_eq!(keyspace.next_deadline(), Some(UnixMillis(1_000_000)));
}

#[test]
fn changing_a_deadline_leaves_nothing_behind() {
    let mut keyspace = keyspace();
    set_until(&mut at(&mut keyspace, 0), "k", 10);
    let usage = keyspace.usage();
    keyspace.listen_to(EventClasses::empty());
    for deadline in 11..1_000_011 {
        at(&mut keyspace, 0).write(b"k").expire_at(UnixMillis(deadline));
    }
    assert_eq!(keyspace.usage(), usage);
    assert!(!keyspace.expire_some(UnixMillis(1_000_010)));
    assert!(at(&mut keyspace, 0).write(b"k").persist());
    assert_eq!(keyspace.next_deadline(), None);
}

#[test]
fn only_a_real_change_is_reported_and_an_emptied_collection_goes() {
    let mut keyspace = keyspace();
    fill_hash(&mut at(&mut keyspace, 0), b"h", 0);
    assert!(events(&mut keyspace).is_empty());
    fill_hash(&mut at(&mut keyspace, 0), b"h", 1);
    assert_eq!(events(&mut keyspace), ["new", "hset"]);
    for (field, expected) in [(7u32, &[][..]), (0, &["hdel", "del"])] {
        let remove = |hash: &mut crate::Edit<'_, Hash>| hash.remove(&field.to_le_bytes());
        at(&mut keyspace, 0).write(b"h").update(Event::HDel, remove).unwrap();
        assert_eq!(events(&mut keyspace), expected);
    }
    assert_eq!(keyspace.usage().bytes, 0);
}

#[test]
fn a_watch_breaks_on_a_write_an_expiry_a_flush_or_a_swap() {
    let breaks = |act: fn(&mut Db<'_>)| {
        let (mut keyspace, watch) = (keyspace(), Watch::default());
        set_until(&mut at(&mut keyspace, 0), "k", 100);
        at(&mut keyspace, 0).watch(b"k", &watch);
        act(&mut at(&mut keyspace, 0));
        at(&mut keyspace, 0).unwatch(b"k", &watch);
        assert!(keyspace.watches.is_empty());
        watch.is_broken()
    };
    assert!(breaks(|db| set_until(db, "k", 100)));
    assert!(breaks(|db| _ = db.keyspaces[0].expire_some(UnixMillis(101))));
    assert!(breaks(|db| db.flush(Free::Now)));
    assert!(breaks(|db| db.swap_with(1)));
    assert!(!breaks(|db| _ = db.read(b"k")));
    assert!(!breaks(|db| set_until(db, "other", 100)));
    assert!(!breaks(|db| set_until(&mut db.select(1), "k", 100)));
    assert!(!breaks(|db| db.select(1).swap_with(2)));
}

#[test]
fn only_large_values_become_garbage() {
    let mut keyspace = keyspace();
    for (fields, free, garbage) in
        [(10, Free::Lazily, 0), (999, Free::Now, 0), (999, Free::Lazily, 1)]
    {
        fill_hash(&mut at(&mut keyspace, 0), b"h", fields);
        assert!(at(&mut keyspace, 0).write(b"h").remove(free));
        assert_eq!(keyspace.take_garbage().len(), garbage);
        assert_eq!(keyspace.usage().bytes, 0);
    }
}

#[test]
fn several_shards_look_like_one() {
    let mut keyspaces = keyspaces(3);
    let route = |key: &[u8]| usize::from(key[key.len() - 1]) % 3;
    let mut db = Db::of_several(&mut keyspaces, &route, 0, UnixMillis(0));
    (0..5000).for_each(|key| set_until(&mut db, &key.to_string(), 100));
    db.transfer((b"1", Event::RenameFrom), 0, (b"moved2", Event::RenameTo));
    assert_eq!(db.read(b"moved2").deadline(), Some(UnixMillis(100)));
    assert_eq!((db.key_count(), db.peek(b"1").exists()), (5000, false));

    let (mut seen, mut cursor) = (HashSet::new(), 0);
    loop {
        cursor = db.scan(cursor, 25, |key, _| assert!(seen.insert(key.to_vec()))).unwrap();
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(seen, db.resident_keys().map(Vec::from).collect());
    assert!(seen.contains(&db.random_key().unwrap().unwrap()));

    let mut later = Db::of_several(&mut keyspaces, &route, 0, UnixMillis(101));
    assert_eq!(later.keys(b"*", |key| panic!("{key:?} is due")), Ok(()));
    assert_eq!(later.scan(0, 9999, |key, _| panic!("{key:?} is due")), Ok(0));
    assert_eq!(later.random_key(), Ok(None));
}

#[test]
fn events_of_several_shards_can_be_put_back_in_order() {
    let mut keyspaces = keyspaces(2);
    let mut db = Db::of_several(&mut keyspaces, &|key| usize::from(key == b"a"), 0, UnixMillis(0));
    db.write(b"a").set_string(b"v", Ttl::Clear, Event::Set);
    db.transfer((b"a", Event::RenameFrom), 0, (b"b", Event::RenameTo));
    let mut all: Vec<_> = keyspaces.iter_mut().flat_map(Keyspace::take_notifications).collect();
    all.sort_by_key(|notification| notification.order);
    let events: Vec<_> = all.iter().map(|it| (it.event.name(), it.key[0] as char)).collect();
    assert_eq!(
        events,
        [("new", 'a'), ("set", 'a'), ("new", 'b'), ("rename_from", 'a'), ("rename_to", 'b')]
    );
}

#[test]
fn only_expired_keys_of_the_chosen_kinds_depart_with_their_value() {
    let (mut keyspace, mut settings) = (keyspace(), Settings::default());
    settings.departures.include(crate::Kind::String);
    keyspace.configure(settings);
    ["lazy", "active", "deleted", "past"]
        .iter()
        .for_each(|key| set_until(&mut at(&mut keyspace, 0), key, 10));
    fill_hash(&mut at(&mut keyspace, 0), b"hash", 1);
    at(&mut keyspace, 0).write(b"hash").expire_at(UnixMillis(10));
    at(&mut keyspace, 5).write(b"deleted").remove(Free::Now);
    at(&mut keyspace, 5).write(b"past").expire_at(UnixMillis(1));
    at(&mut keyspace, 11).read(b"lazy");
    keyspace.expire_some(UnixMillis(14));
    let departed = keyspace.take_departed();
    let departed: Vec<_> =
        departed.iter().map(|it| (it.key(), it.value().as_string().unwrap())).collect();
    assert_eq!(departed, [(&b"lazy"[..], &b"v"[..]), (b"active", b"v")]);
    assert_eq!(keyspace.take_lateness(), [1, 4, 4]);
}
