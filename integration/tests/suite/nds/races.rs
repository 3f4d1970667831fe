//! Clients at work while their keys keep moving between the tiers. `RINGKEEP_SEED` picks other
//! commands, and `RINGKEEP_STEPS` sets the number of rounds.

use std::collections::BTreeMap;
use std::thread;

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Expected, NIL, Server, Value, list, unordered};

use super::rig::{Tiered, beside, beside_flushes, chill, expect_stored, scan, sorted, store};
use crate::differential::seed_and_steps;
use crate::subscriber::drain;
use crate::support::{client_on_each_worker, key_on_each_shard, numbered};

/// Every clean key is due to leave memory, but no writer waits for that.
fn cramped(keycache: &str) -> Tiered {
    Tiered::with(&[("nds-watermark", "1"), ("nds-keycache", keycache)])
}

/// Runs `actor` on every worker, with its number, while flushes follow one another.
fn race(server: &Server, seed: u64, actor: impl Fn(usize, &mut Client, &mut Rng) + Sync) {
    let (clients, actor) = (client_on_each_worker(server), &actor);
    let mut observer = server.client();
    let counts =
        |it: &mut Client| ["nds_cache_misses", "nds_spilled_keys"].map(|x| it.info_number(x));
    let before = counts(&mut observer);
    beside_flushes(server, || {
        thread::scope(|scope| {
            for (number, mut client) in clients.into_iter().enumerate() {
                let mut rng = Rng::with_seed(seed << 8 | number as u64);
                scope.spawn(move || actor(number, &mut client, &mut rng));
            }
        });
    });
    let after = counts(&mut observer);
    assert!(after[0] > before[0] && after[1] > before[1], "no key went to disk and came back");
}

fn pick<'a>(rng: &mut Rng, keys: &'a [String]) -> &'a String {
    &keys[rng.usize(..keys.len())]
}

/// What the only writer of some strings knows about them.
#[derive(Default)]
struct Model(BTreeMap<String, String>);

impl Model {
    fn get(&self, key: &str) -> Expected {
        self.0.get(key).map_or(NIL, Expected::from)
    }

    /// A command, and the reply that it must get.
    fn step(&mut self, keys: &[String], rng: &mut Rng) -> (String, Expected) {
        let (key, other) = (pick(rng, keys), pick(rng, keys));
        let text = format!("<{}>", rng.u16(..)).repeat([1, 1, 30, 300][rng.usize(..4)]);
        match rng.u8(..10) {
            0 => (format!("DEL {key}"), usize::from(self.0.remove(key).is_some()).into()),
            1 => {
                self.0.extend([key, other].map(|key| (key.clone(), text.clone())));
                (format!("MSET {key} {text} {other} {text}"), "OK".into())
            }
            2 => {
                self.0.insert(key.clone(), text.clone());
                (format!("SET {key} {text}"), "OK".into())
            }
            3 | 4 => {
                let value = self.0.entry(key.clone()).or_default();
                value.push_str(&text);
                (format!("APPEND {key} {text}"), value.len().into())
            }
            5 if let Some(value) = self.0.remove(key) => {
                self.0.insert(other.clone(), value);
                (format!("RENAME {key} {other}"), "OK".into())
            }
            6 => (format!("EXISTS {key}"), usize::from(self.0.contains_key(key)).into()),
            7 => (format!("MGET {key} {other}"), list![self.get(key), self.get(other)]),
            _ => (format!("GET {key}"), self.get(key)),
        }
    }

    /// Sends a few steps as a pipeline or a transaction.
    fn play(&mut self, client: &mut Client, keys: &[String], rng: &mut Rng) {
        let (mut commands, replies): (Vec<_>, Vec<_>) =
            (0..rng.u8(1..8)).map(|_| self.step(keys, rng)).unzip();
        let actual = if rng.u8(..5) == 0 {
            commands = [vec!["MULTI".into()], commands, vec!["EXEC".into()]].concat();
            client.pipeline(&commands).pop().unwrap()
        } else {
            Value::Array(client.pipeline(&commands))
        };
        let expected = Expected::List(replies);
        assert!(expected.matches(&actual), "{commands:?}\n expected: {expected:?}\n got: {actual}");
    }

    fn expect_all(&self, client: &mut Client, keys: &[String]) {
        keys.iter().for_each(|key| client.expect(["GET", key], self.get(key)));
    }
}

/// The readers keep loads of the old values under way.
fn writers_read_their_own_writes(keycache: &str, default_seed: u64) {
    let (seed, rounds) = seed_and_steps(default_seed, 150);
    let server = cramped(keycache);
    let keys = [numbered("a", 30), numbered("b", 30)];
    race(&server, seed, |number, client, rng| {
        let own = &keys[number % 2];
        if number < 2 {
            let mut model = Model::default();
            (0..rounds).for_each(|_| model.play(client, own, rng));
            model.expect_all(client, own);
            return client.expect(format!("KEYS {}*", &own[0][..1]), unordered(model.0.keys()));
        }
        for _ in 0..rounds {
            let read = |_| [["GET", "TYPE", "STRLEN"][rng.usize(..3)], pick(rng, own)];
            assert!(!client.pipeline((0..8).map(read)).iter().any(Value::is_error));
        }
    });
    let mut client = server.client();
    let names = client.call("KEYS *").items().len();
    client.expect("DBSIZE", names);
}

#[test]
fn no_stale_value_or_deleted_key_comes_back() {
    writers_read_their_own_writes("no", 1);
}

#[test]
fn no_stale_value_or_deleted_key_comes_back_with_a_keycache() {
    writers_read_their_own_writes("yes", 2);
}

#[test]
fn no_increment_or_push_is_lost() {
    let (seed, rounds) = seed_and_steps(3, 150);
    let mut server = cramped("no");
    let names = numbered("", 60);
    // Long enough to be stored as an image and edits.
    let padding = "x".repeat(2000);
    server.client().pipeline(names.iter().map(|name| format!("HSET h{name} pad {padding} n 0")));
    race(&server, seed, |_, client, rng| {
        let mut seen = BTreeMap::new();
        for _ in 0..rounds {
            let name = pick(rng, &names);
            let script = format!("INCR n{name}|HINCRBY h{name} n 1|RPUSH l{name} {:.200}", padding);
            let counts: Vec<_> =
                client.pipeline(script.split('|')).iter().map(Value::integer).collect();
            let earlier = seen.insert(name, counts.clone()).unwrap_or_default();
            assert!(
                earlier.iter().zip(&counts).all(|(a, b)| a < b),
                "{earlier:?}, then {counts:?}"
            );
        }
    });
    let (mut client, mut total) = (server.reopen(), 0);
    for name in &names {
        let count = client.call(format!("LLEN l{name}")).integer();
        client.expect(format!("INCRBY n{name} 0"), count);
        client.expect(format!("HGET h{name} n"), count.to_string());
        total += count as u64;
    }
    assert_eq!(total, 4 * rounds);
}

#[test]
fn listings_have_each_lasting_key_once_and_dbsize_stays_exact() {
    let (seed, rounds) = seed_and_steps(4, 15);
    let server = cramped("no");
    let (lasting, mut writer) = (sorted(numbered("lasting", 300)), server.client());
    store(&mut writer, &lasting, 20);
    writer.expect("SET passing0 v", "OK");
    let (mut rng, mut step) = (Rng::with_seed(seed), 0);
    let churn = || {
        let [read, set, append] = [(); 3].map(|()| pick(&mut rng, &lasting));
        let (old, new) = (format!("passing{step}"), format!("passing{}", step + 1));
        let replace = format!("MULTI|DEL {append}|APPEND {append} v|EXEC");
        let script = format!("GET {read}|SET {set} v|{replace}|RENAME {old} {new}");
        assert!(!writer.pipeline(script.split('|')).iter().any(Value::is_error));
        step += 1;
    };
    beside(churn, || {
        race(&server, seed, |_, client, rng| {
            for _ in 0..rounds {
                client.expect("DBSIZE", lasting.len() + 1);
                let names = sorted(client.call("KEYS *").texts());
                assert_eq!(
                    (&names[..lasting.len()], names.len()),
                    (&lasting[..], lasting.len() + 1)
                );
                assert_eq!(
                    scan(client, &format!("MATCH lasting* COUNT {}", rng.u8(5..60))),
                    lasting
                );
                let name = client.call("RANDOMKEY").text();
                assert!(lasting.contains(&name) || name.starts_with("passing"), "{name}");
            }
        });
    });
}

#[test]
fn a_flushed_database_stays_empty_beside_flushes_and_cold_reads() {
    let (seed, rounds) = seed_and_steps(5, 40);
    let mut server = cramped("no");
    let (keys, mut writer) = (numbered("key", 40), server.client());
    let (mut reader, mut rng) = (server.client(), Rng::with_seed(seed));
    let read = || {
        assert!(!reader.pipeline(keys.iter().map(|key| ["GET", key])).iter().any(Value::is_error))
    };
    beside(read, || {
        beside_flushes(&server, || {
            for round in 0..rounds as usize {
                store(&mut writer, &keys, 200 + round);
                if rng.bool() {
                    writer.expect("NDS FLUSH", "OK");
                }
                expect_stored(&mut writer, &keys[..5], 200 + round);
                writer.expect(["FLUSHDB", "FLUSHALL", "FLUSHDB ASYNC"][rng.usize(..3)], "OK");
                writer.expect(Command::from("EXISTS").args(&keys), 0);
                writer.expect("DBSIZE", 0);
                assert_eq!(scan(&mut writer, ""), [""; 0]);
            }
        });
    });
    assert!(writer.info_number("nds_spilled_keys") > 0);
    server.reopen().expect(Command::from("EXISTS").args(&keys), 0);
}

#[test]
fn swapdb_carries_every_write_along_beside_flushes_and_cold_reads() {
    let (seed, rounds) = seed_and_steps(6, 120);
    let mut server = cramped("yes");
    let (keys, mut writer) = (numbered("key", 30), server.client());
    let (mut readers, mut rng) = (client_on_each_worker(&server), Rng::with_seed(seed));
    let mut models = [Model::default(), Model::default()];
    let read = || {
        for (reader, db) in readers.iter_mut().zip([0, 1, 0, 1]) {
            reader.send(format!("SELECT {db}"));
            reader.send_all(keys.iter().map(|key| ["GET", key]));
        }
        for reader in &mut readers {
            (0..=keys.len()).for_each(|_| assert!(!reader.read().is_error()));
        }
    };
    beside(read, || {
        beside_flushes(&server, || {
            for _ in 0..rounds {
                models[0].play(&mut writer, &keys, &mut rng);
                if rng.u8(..3) == 0 {
                    writer.expect("SWAPDB 0 1", "OK");
                    models.swap(0, 1);
                    writer.expect("DBSIZE", models[0].0.len());
                }
            }
        });
    });
    assert!(writer.info_number("nds_spilled_keys") > 0);
    let mut client = server.reopen();
    for (db, model) in models.iter().enumerate() {
        client.expect(format!("SELECT {db}"), "OK");
        client.expect("DBSIZE", model.0.len());
        model.expect_all(&mut client, &keys);
    }
}

#[test]
fn a_preload_brings_back_nothing_that_was_changed_meanwhile() {
    let (seed, rounds) = seed_and_steps(7, 400);
    let server = Tiered::start();
    let (keys, mut writer, mut admin) = (numbered("key", 200), server.client(), server.client());
    let (mut model, mut rng) = (Model::default(), Rng::with_seed(seed));
    let script =
        "CONFIG SET nds-watermark 1|NDS FLUSH|CONFIG SET nds-watermark 0|NDS PRELOAD|NDS FLUSH";
    let cycle = || script.split('|').for_each(|command| admin.expect(command, "OK"));
    beside(cycle, || (0..rounds).for_each(|_| model.play(&mut writer, &keys, &mut rng)));
    assert!(writer.info_number("nds_spilled_keys") > 0);
    model.expect_all(&mut writer, &keys);
    writer.expect("DBSIZE", model.0.len());
}

/// While no key is cold, a missing one needs no lookup. Here that changes under the readers' feet.
#[test]
fn missing_keys_are_answered_while_the_last_cold_key_comes_and_goes() {
    let (_, rounds) = seed_and_steps(8, 1000);
    let mut server = Tiered::start();
    let [cold, missing @ ..] = key_on_each_shard(&mut server.client());
    // Too long for EXISTS to bring in.
    store(&mut server.client(), std::slice::from_ref(&cold), 100_000);
    server.reopen();
    let [mut inspector, readers @ ..] = client_on_each_worker(&server);
    let inspect = || _ = inspector.pipeline([["EXISTS", &cold]; 8]);
    beside(inspect, || {
        thread::scope(|scope| {
            for (mut reader, key) in readers.into_iter().zip(&missing) {
                scope.spawn(move || (0..rounds).for_each(|_| reader.expect(["GET", key], NIL)));
            }
        });
    });
    assert_eq!(inspector.info_number("nds_cold_keys"), 1);
}

/// A listener changes how a command on several shards is run.
#[test]
fn commands_on_several_shards_go_on_while_listeners_come_and_go() {
    let (_, rounds) = seed_and_steps(9, 200);
    let server = Tiered::with(&[("notify-keyspace-events", "KEA")]);
    let (mut client, mut listener) = (server.client(), server.client());
    let [a, b, c, d] = key_on_each_shard(&mut client);
    client.expect("SET cold v", "OK");
    chill(&mut client);
    let toggle = || {
        for command in ["PSUBSCRIBE __keyevent@9*", "PUNSUBSCRIBE"] {
            listener.send(command);
            drain(&mut listener);
        }
    };
    // The listing has to read the disk, so the rest waits behind it.
    let writes = format!("|MSET {a} 1 {b} 1 {c} 1|DEL {a} {b} {c} {d}").repeat(10);
    let scripts = [format!("KEYS c*{writes}"), format!("MULTI|GET {d}{writes}|EXEC|DEL {a}")];
    beside(toggle, || {
        for _ in 0..rounds {
            for (script, last) in scripts.iter().zip([3, 0]) {
                assert_eq!(client.pipeline(script.split('|')).last(), Some(&Value::Integer(last)));
            }
        }
    });
    client.expect("KEYS *", ["cold"]);
}
