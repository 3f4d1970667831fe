//! The yardstick for cold reads in `benches/`: sled alone, with each key as an entry of its own.
//!
//! `bare_sled DIRECTORY KEYS VALUE_BYTES CACHE_BYTES` fills a new sled and prints `ready`. For each
//! number on its input, it then reads that many random keys and prints the seconds that it took.

use std::error::Error;
use std::time::Instant;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [directory, keys, value_bytes, cache_bytes] = &arguments[..] else {
        return Err("usage: bare_sled DIRECTORY KEYS VALUE_BYTES CACHE_BYTES".into());
    };
    let (keys, mut value) = (keys.parse::<u64>()?, vec![0; value_bytes.parse()?]);
    let db = sled::Config::new().path(directory).cache_capacity(cache_bytes.parse()?).open()?;
    let name = |number: u64| format!("key:{number:012}");
    // In order, which leaves sled at its best.
    for number in 0..keys {
        fastrand::fill(&mut value);
        db.insert(name(number), &value[..])?;
    }
    db.flush()?;
    println!("ready");

    for line in std::io::stdin().lines() {
        let start = Instant::now();
        for _ in 0..line?.parse()? {
            db.get(name(fastrand::u64(..keys)))?.ok_or("a key is missing")?;
        }
        println!("{}", start.elapsed().as_secs_f64());
    }
    Ok(())
}
