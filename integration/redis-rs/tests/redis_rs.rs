//! The `redis` crate, given only a URL. Each test runs against Redis, which shows that what it
//! expects is right, and then against Ringkeep, in both protocols.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::thread;

use redis::streams::{StreamMaxlen, StreamPendingReply, StreamReadOptions, StreamReadReply};
use redis::{
    Client, Commands, Connection, Direction, ExistenceCheck, RedisResult, Script, SetExpiry,
    SetOptions,
};
use ringkeep_integration::{PATIENCE, Server, wait_until};

/// Runs `work`, in which exactly the commands in `failures` may fail, and must.
fn on_each_server(failures: &[&str], work: impl Fn(&Client, &mut Connection) -> RedisResult<()>) {
    for query in ["", "?protocol=resp3"] {
        for (name, launcher) in
            [("Redis", Server::redis()), ("Ringkeep", Server::ringkeep().threads(4))]
        {
            let server = launcher.start();
            let url = format!("redis://127.0.0.1:{}/{query}", server.port());
            println!("{name} at {url}");
            let client = Client::open(url).unwrap();
            work(&client, &mut connect(&client)).unwrap();

            let (failed, unknown) = errors(&server);
            assert_eq!(failed, failures);
            // Redis 7.0 lacks the CLIENT SETINFO that each connection begins with.
            assert!(name == "Redis" || unknown == 0, "{unknown} unknown commands");
        }
    }
}

fn connect(client: &Client) -> Connection {
    let connection = client.get_connection().unwrap();
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    connection
}

/// The commands that have failed, and the number of errors that belong to no command.
fn errors(server: &Server) -> (Vec<String>, u64) {
    let mut client = server.client();
    let mut unknown = client.info_number("total_error_replies");
    let mut failed = Vec::new();
    for line in client.call("INFO commandstats").text().lines().skip(1) {
        let (name, fields) = line.split_once(':').unwrap();
        let count: u64 = fields
            .split(',')
            .filter_map(|field| field.split_once('='))
            .filter(|(field, _)| matches!(*field, "rejected_calls" | "failed_calls"))
            .map(|(_, count)| count.parse::<u64>().unwrap())
            .sum();
        if count > 0 {
            failed.push(name.trim_start_matches("cmdstat_").to_owned());
            unknown -= count;
        }
    }
    failed.sort();
    (failed, unknown)
}

fn wait_until_blocked(connection: &mut Connection) {
    wait_until("a client is blocked", || {
        let info: redis::InfoDict = redis::cmd("INFO").query(connection).unwrap();
        info.get("blocked_clients") == Some(1)
    });
}

#[test]
fn typed_commands() {
    on_each_server(&["lpush"], |_, con| {
        use redis::TypedCommands as Typed;

        let once = || {
            SetOptions::default()
                .conditional_set(ExistenceCheck::NX)
                .with_expiration(SetExpiry::EX(1000))
        };
        assert!(Typed::set_options(con, "hits", 41, once())?.is_some());
        assert!(Typed::set_options(con, "hits", 0, once())?.is_none());
        assert_eq!(Typed::incr(con, "hits", 1)?, 42);
        assert!((1..=1000).contains(&Typed::ttl(con, "hits")?.raw()));
        assert_eq!(Typed::get(con, "missing")?, None);
        assert_eq!(Typed::key_type(con, "hits")?, redis::ValueType::String);
        let error = Typed::lpush(con, "hits", 1).unwrap_err();
        assert_eq!(error.code(), Some("WRONGTYPE"));

        Typed::hset_multiple(con, "user", &[("name", "Zoë"), ("age", "7")])?;
        let user = Typed::hgetall(con, "user")?;
        assert_eq!((user.len(), &*user["name"]), (2, "Zoë"));

        Typed::zadd_multiple(con, "board", &[(1.5, "ann"), (-2.0, "bob"), (9.0, "cy")])?;
        assert_eq!(Typed::zincr(con, "board", "bob", 0.25)?, -1.75);
        assert_eq!(Typed::zscore(con, "board", "nobody")?, None);
        assert_eq!(
            Typed::zrange_withscores(con, "board", 0, 1)?,
            [("bob".to_owned(), -1.75), ("ann".to_owned(), 1.5)]
        );
        Ok(())
    });
}

#[test]
fn replies_convert_to_rust_types() {
    on_each_server(&[], |_, con| {
        let blob: Vec<u8> = (0..=255).cycle().take(100_000).collect();
        let () = con.set("blob", &blob)?;
        assert_eq!(con.get::<_, Vec<u8>>("blob")?, blob);

        let pairs: Vec<_> = (0..200).map(|n| (format!("key:{n}"), n)).collect();
        let () = con.mset(&pairs)?;
        let values: Vec<Option<u32>> = con.mget(&["key:7", "missing", "key:199"])?;
        assert_eq!(values, [Some(7), None, Some(199)]);
        let scanned: RedisResult<BTreeSet<String>> = con.scan_match("key:*")?.collect();
        assert_eq!(scanned?, pairs.into_iter().map(|(key, _)| key).collect());

        let () = con.sadd("odd", &[1, 3, 5, 7])?;
        let () = con.sadd("prime", &[2, 3, 5, 7])?;
        let both: BTreeSet<u8> = con.sinter(&["odd", "prime"])?;
        assert_eq!(both, BTreeSet::from([3, 5, 7]));

        let () = con.pfadd("visitors", &["a", "b", "a"])?;
        assert_eq!(con.pfcount::<_, u64>("visitors")?, 2);
        assert!(!con.setbit::<_, bool>("seen", 100, true)?);
        assert!(con.getbit::<_, bool>("seen", 100)?);
        Ok(())
    });
}

#[test]
fn a_pipeline_is_answered_in_order() {
    on_each_server(&[], |_, con| {
        let mut pipeline = redis::pipe();
        for n in 0..500 {
            let key = format!("key:{n}");
            pipeline.set(&key, n).ignore().incr(&key, n);
        }
        let doubles: Vec<u32> = pipeline.query(con)?;
        assert_eq!(doubles, (0..500).map(|n| 2 * n).collect::<Vec<_>>());
        Ok(())
    });
}

#[test]
fn competing_transactions_lose_no_transfer() {
    let transfer = |con: &mut Connection| -> RedisResult<()> {
        redis::transaction(con, &["from", "to"], |con, pipeline| {
            let (from, to): (i64, i64) = con.mget(&["from", "to"])?;
            pipeline.set("from", from - 1).ignore();
            pipeline.set("to", to + 1).ignore().query(con)
        })
    };
    on_each_server(&[], |client, con| {
        let () = con.mset(&[("from", 100), ("to", 0)])?;
        thread::scope(|scope| {
            for _ in 0..3 {
                let mut con = connect(client);
                scope.spawn(move || (0..30).for_each(|_| transfer(&mut con).unwrap()));
            }
        });
        assert_eq!(con.mget::<_, (i64, i64)>(&["from", "to"])?, (10, 90));
        Ok(())
    });
}

#[test]
fn a_script_is_loaded_whenever_the_server_lacks_it() {
    let take = Script::new(
        "if tonumber(redis.call('GET', KEYS[1])) < tonumber(ARGV[1]) then
             return redis.error_reply('SOLDOUT not enough')
         end
         return {redis.call('DECRBY', KEYS[1], ARGV[1]), redis.call('RPUSH', KEYS[2], ARGV[1])}",
    );
    on_each_server(&["evalsha"], |_, con| {
        let mut four = take.key("stock");
        four.key("orders").arg(4);
        let () = con.set("stock", 10)?;
        assert_eq!(four.invoke::<(u32, u32)>(con)?, (6, 1));
        redis::cmd("SCRIPT").arg("FLUSH").exec(con)?;
        assert_eq!(four.invoke::<(u32, u32)>(con)?, (2, 2));
        assert_eq!(four.invoke::<()>(con).unwrap_err().code(), Some("SOLDOUT"));
        Ok(())
    });
}

#[test]
fn a_consumer_group_hands_out_each_entry_once() {
    let read = |con: &mut Connection, consumer: &str| -> RedisResult<BTreeMap<String, u32>> {
        let options = StreamReadOptions::default().group("packers", consumer);
        let reply: StreamReadReply =
            con.xread_options(&["orders"], &[">"], &options.count(3).block(0))?;
        let entries = reply.keys.iter().flat_map(|key| &key.ids);
        Ok(entries.map(|entry| (entry.id.clone(), entry.get("n").unwrap())).collect())
    };
    on_each_server(&[], |client, con| {
        let () = con.xgroup_create_mkstream("orders", "packers", "$")?;
        let mut other = connect(client);
        let waiter = thread::spawn(move || read(&mut other, "ann"));
        wait_until_blocked(con);
        let () = con.xadd("orders", "1-0", &[("n", 1)])?;
        assert_eq!(waiter.join().unwrap()?, [("1-0".to_owned(), 1)].into());

        for n in 2..=5 {
            let cap = StreamMaxlen::Approx(1000);
            let () = con.xadd_maxlen("orders", cap, format!("{n}-0"), &[("n", n)])?;
        }
        let (ids, numbers): (Vec<_>, Vec<_>) = read(con, "bob")?.into_iter().unzip();
        assert_eq!(numbers, [2, 3, 4]);
        assert_eq!(con.xack::<_, _, _, u32>("orders", "packers", &ids)?, 3);

        let claimed: redis::streams::StreamAutoClaimReply =
            con.xautoclaim_options("orders", "packers", "bob", 0, "0", Default::default())?;
        assert_eq!(claimed.claimed.len(), 1);
        let StreamPendingReply::Data(pending) = con.xpending("orders", "packers")? else {
            panic!("nothing is pending");
        };
        assert_eq!((pending.count, &*pending.start_id), (1, "1-0"));
        assert_eq!(pending.consumers[0].name, "bob");

        let stream: redis::streams::StreamInfoStreamReply = con.xinfo_stream("orders")?;
        assert_eq!((stream.length, stream.groups), (5, 1));
        assert_eq!(stream.last_entry.get("n"), Some(5));
        let groups: redis::streams::StreamInfoGroupsReply = con.xinfo_groups("orders")?;
        assert_eq!((groups.groups[0].consumers, groups.groups[0].lag), (2, Some(1)));
        Ok(())
    });
}

#[test]
fn a_blocked_move_takes_the_next_push() {
    on_each_server(&[], |client, con| {
        let mut other = connect(client);
        let waiter = thread::spawn(move || -> RedisResult<String> {
            other.blmove("todo", "doing", Direction::Left, Direction::Right, 0.0)
        });
        wait_until_blocked(con);
        let () = con.rpush("todo", &["first", "second"])?;
        assert_eq!(waiter.join().unwrap()?, "first");
        assert_eq!(con.lrange::<_, Vec<String>>("doing", 0, -1)?, ["first"]);

        let mut pop = || con.blpop::<_, Option<(String, String)>>(&["none", "todo"], 0.01);
        assert_eq!(pop()?, Some(("todo".into(), "second".into())));
        assert_eq!(pop()?, None);
        Ok(())
    });
}

#[test]
fn a_subscriber_hears_channels_and_patterns() {
    on_each_server(&[], |client, con| {
        let mut listener = connect(client);
        let mut subscriber = listener.as_pubsub();
        subscriber.subscribe("news")?;
        subscriber.psubscribe("sport.*")?;
        for (channel, listeners) in [("news", 1), ("weather", 0), ("sport.chess", 1)] {
            assert_eq!(con.publish::<_, _, u32>(channel, 7)?, listeners);
        }

        for (channel, pattern) in [("news", None), ("sport.chess", Some("sport.*"))] {
            let message = subscriber.get_message()?;
            assert_eq!(message.get_channel_name(), channel);
            assert_eq!(message.get_pattern::<Option<String>>()?.as_deref(), pattern);
            assert_eq!(message.get_payload::<u32>()?, 7);
        }

        // Dropping it unsubscribes, and the connection takes commands again.
        drop(subscriber);
        let counts: HashMap<String, u32> =
            redis::cmd("PUBSUB").arg(&["NUMSUB", "news"]).query(&mut listener)?;
        assert_eq!(counts["news"], 0);
        Ok(())
    });
}
