//! Data to move, and writes to make while it moves.

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Server};

use crate::support::numbered;

/// In Unix milliseconds, in the year 2100.
pub const FAR_DEADLINE: i64 = 4_102_444_800_123;

/// Seeded by `$RINGKEEP_SEED`, if that is set.
pub fn seeded() -> Rng {
    let seed = std::env::var("RINGKEEP_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    eprintln!("RINGKEEP_SEED={seed}");
    Rng::with_seed(seed)
}

#[track_caller]
pub fn run_all(client: &mut Client, commands: impl IntoIterator<Item = impl Into<Command>>) {
    let replies = client.pipeline(commands);
    assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
}

/// Every type in each of its encodings, with and without a deadline, in three databases.
pub fn store_every_type(server: &Server) {
    let mut client = server.client();
    for db in [0, 1, 15] {
        client.expect(format!("SELECT {db}"), "OK");
        store_every_type_with(&mut client);
    }
}

pub fn store_every_type_with(client: &mut Client) {
    let (many, numbers) = (numbered("element", 700), numbered("", 700));
    let pairs = || numbers.iter().zip(&many).flat_map(|(number, name)| [number, name]);
    let mut commands = vec![
        Command::from(r#"MSET text "a\x00\xff\r\n" empty "" "" unnamed small -7 padded 007"#),
        Command::from("MSET wide 2147483648 lowest -9223372036854775808"),
        Command::from("SET compressible").arg("abc".repeat(40_000)),
        Command::from("SET").arg("long name ".repeat(1000)).arg("v"),
        Command::from(r#"HSET hash f v n 7 "" """#),
        Command::from(r#"RPUSH list b 1 "" a b"#),
        Command::from("SADD set a b 1"),
        Command::from("SADD integers 1 -70000 9223372036854775807"),
        Command::from("ZADD zset -inf low 0.1 tenth 3 three 1e300 huge inf high"),
        Command::from("HSET large-hash").args(pairs()),
        Command::from("RPUSH large-list").args(&many).arg("x".repeat(20_000)),
        Command::from("SADD large-set").args(&many),
        Command::from("SADD large-integers").args(&numbers),
        Command::from("ZADD large-zset").args(pairs()),
    ];
    commands
        .extend((1..250).map(|n| format!("XADD stream {n}-{} n {n} f{} v", n % 3, n / 200).into()));
    #[rustfmt::skip]
    commands.extend([
        "XGROUP CREATE stream readers 0", "XREADGROUP GROUP readers ann COUNT 90 STREAMS stream >",
        "XCLAIM stream readers bob 0 3-0 6-0", "XDEL stream 6-0 150-0", "XTRIM stream MINID 2",
        "XGROUP CREATE empty-stream readers $ MKSTREAM",
    ].map(Command::from));
    for key in ["text", "hash", "list", "set", "large-zset", "stream"] {
        commands.push(format!("COPY {key} mortal-{key}").into());
        commands.push(format!("PEXPIREAT mortal-{key} {FAR_DEADLINE}").into());
    }
    run_all(client, commands);
}

/// Adds `bulk0`, `bulk1` and so on, with values that do not compress.
pub fn store_bulk(server: &Server, keys: usize, value_bytes: usize) {
    let (mut client, mut rng) = (server.client(), seeded());
    for keys in numbered("bulk", keys).chunks(256) {
        let set = |key: &String| {
            let mut value = vec![0; value_bytes];
            rng.fill(&mut value);
            Command::from(["SET", key]).arg(value)
        };
        run_all(&mut client, keys.iter().map(set));
    }
}

/// A capital after `$` stands for a key of that type, `$K` for any key, `$m` for a member, `$n` for a
/// number, `$d` for a database and `$t` for a deadline.
#[rustfmt::skip]
const WRITES: &[&str] = &[
    "SET $S $n", "SET $S $m PXAT $t", "SET $S $n KEEPTTL GET", "SETNX $S $m", "MSET $S $n $S $m $S $n",
    "MSETNX $S $n $S $n", "APPEND $S $n", "SETRANGE $S $n $m", "INCR $S", "DECRBY $S $n",
    "INCRBYFLOAT $S 0.$n", "GETSET $S $n", "GETDEL $S", "GETEX $S PERSIST", "GETEX $S PXAT $t",
    "HSET $H $m $n $m $n", "HSETNX $H $m $n", "HDEL $H $m", "HINCRBY $H $m $n", "HINCRBYFLOAT $H $m 0.1",
    "RPUSH $L $n $n $m", "LPUSH $L $n", "LPOP $L", "RPOP $L 2", "LSET $L 0 $n", "LREM $L 0 $m",
    "LTRIM $L 1 $n", "LINSERT $L BEFORE $n $m", "LMOVE $L $L LEFT RIGHT", "RPOPLPUSH $L $L",
    "LMPOP 2 $L $L LEFT COUNT 2", "SORT $L ALPHA STORE $L", "SORT $E ALPHA GET # GET S* STORE $L",
    "SADD $E $m $n $n", "SREM $E $m", "SPOP $E", "SPOP $E 3", "SMOVE $E $E $m", "SUNIONSTORE $E $E $E",
    "SINTERSTORE $E $E $E", "SDIFFSTORE $E $E $E",
    "ZADD $Z $n $m 0.$n $m", "ZADD $Z GT $n $m", "ZINCRBY $Z 0.$n $m", "ZREM $Z $m", "ZPOPMIN $Z",
    "ZMPOP 2 $Z $Z MAX", "ZREMRANGEBYSCORE $Z 0 $n", "ZUNIONSTORE $Z 2 $Z $E WEIGHTS 2 0.5",
    "ZINTERSTORE $Z 2 $Z $Z", "ZDIFFSTORE $Z 2 $Z $Z", "ZRANGESTORE $Z $Z 0 $n",
    "XADD $X * $m $n", "XADD $X * f $n", "XADD $X MAXLEN 1$n * f $m", "XADD $X MINID ~ $n LIMIT 5 * f $n",
    "XADD $X $n-* f $n", "XDEL $X $n $n-1", "XTRIM $X MAXLEN ~ 0 LIMIT 1$n", "XTRIM $X MINID $n",
    "XGROUP CREATE $X g 0 MKSTREAM", "XGROUP SETID $X g $n ENTRIESREAD $n", "XGROUP DELCONSUMER $X g $m",
    "XREADGROUP GROUP g $m COUNT 2 STREAMS $X >", "XREADGROUP GROUP g $m NOACK STREAMS $X >",
    "XACK $X g $n $n", "XCLAIM $X g $m 0 $n $n FORCE", "XAUTOCLAIM $X g $m 0 - COUNT 2",
    "DEL $K $K", "UNLINK $K", "PEXPIREAT $K $t", "PEXPIREAT $K 1", "PERSIST $K", "RENAME $H $H",
    "RENAMENX $L $L", "COPY $Z $Z DB $d REPLACE", "MOVE $K $d", "SELECT $d", "PUBLISH news $m",
];

/// Writes that Redis passes to its replicas in other words, or that depend on its clock.
#[rustfmt::skip]
const REWRITTEN: &[&str] = &[
    "SET $S $n PX 1$n", "SETEX $S 1000 $m", "PEXPIRE $K 1$n", "EXPIRE $K 1000 NX", "GETEX $S EX 1000",
    "BLPOP $L $L 0.001", "BLMOVE $L $L RIGHT LEFT 0.001", "BZPOPMAX $Z 0.001",
    r#"EVAL "redis.call('SET', KEYS[1], redis.call('TIME')[2]) redis.call('SPOP', KEYS[2])" 2 $S $E"#,
    r#"EVAL "redis.call('SELECT', $d) redis.call('RPUSH', KEYS[1], 'lua')" 1 $L"#,
];

const SWEEPING: &[&str] = &["SWAPDB $d $d", "SWAPDB $d $d", "FLUSHDB", "FLUSHDB ASYNC"];

/// Random writes, some in transactions. A few fail, as `INCR` of a word does.
pub struct Workload {
    rng: Rng,
    templates: Vec<&'static str>,
}

impl Workload {
    pub fn new() -> Self {
        Self { rng: seeded(), templates: WRITES.to_vec() }
    }

    pub fn for_a_redis_primary() -> Self {
        Self { rng: seeded(), templates: [WRITES, REWRITTEN].concat() }
    }

    pub fn run(&mut self, client: &mut Client, steps: usize) {
        let mut commands = Vec::new();
        for _ in 0..steps {
            if self.rng.u8(..10) == 0 {
                commands.push("MULTI".to_owned());
                commands.extend((0..self.rng.u8(1..6)).map(|_| self.write()));
                commands.push("EXEC".to_owned());
            } else {
                // Outside a transaction, a blocking command would wait for Redis's next tick.
                commands.extend(Some(self.write()).filter(|it| !it.starts_with('B')));
            }
        }
        let failures = client.pipeline(&commands).iter().filter(|it| it.is_error()).count();
        assert!(failures < commands.len() / 4, "{failures} of {} failed", commands.len());
    }

    fn write(&mut self) -> String {
        let rng = &mut self.rng;
        let templates = if rng.u16(..200) == 0 { SWEEPING } else { &self.templates };
        let mut pieces = rng.choice(templates).unwrap().split('$');
        let mut line = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let (letter, rest) = piece.split_at(1);
            line += &match letter {
                "K" => format!(
                    "{}{}",
                    rng.choice(["S", "H", "L", "E", "Z", "X"]).unwrap(),
                    rng.u8(..6)
                ),
                "m" => format!("m{}", rng.u8(..12)),
                "n" => rng.u8(..20).to_string(),
                "d" => rng.u8(..3).to_string(),
                "t" => (FAR_DEADLINE + rng.i64(0..1000)).to_string(),
                kind => format!("{kind}{}", rng.u8(..6)),
            };
            line += rest;
        }
        line
    }
}
