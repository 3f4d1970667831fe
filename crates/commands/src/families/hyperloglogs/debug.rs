//! `PFDEBUG` and `PFSELFTEST`.

use keyspace::KeyMut;

use super::register::{REGISTERS, Register};
use super::sketch::{Encoding, Sketch};
use super::sparse::{self, Run};
use super::storage::{load, save};
use crate::families::prelude::*;

pub(super) fn pfdebug(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.write(&args[2]);
    let sketch = load(key.view())?.ok_or(CommandError::PFDEBUG_NO_KEY)?.into_owned();
    let is_sparse = sketch.encoding() == Encoding::Sparse;
    if args.is(1, "encoding") {
        out.simple(if is_sparse { "sparse" } else { "dense" });
    } else if args.is(1, "decode") {
        let runs = is_sparse.then(|| describe_runs(sketch.body()));
        out.bulk(runs.ok_or(CommandError::PFDEBUG_NOT_SPARSE)?);
    } else if args.is(1, "todense") {
        store_dense(&mut key, sketch)?;
        out.flag(is_sparse);
    } else if args.is(1, "getreg") {
        let mut ranks = [0; REGISTERS];
        sketch.merge_into(&mut ranks)?;
        // Redis converts the key in order to list it, and that shows.
        store_dense(&mut key, sketch)?;
        out.array(REGISTERS);
        ranks.iter().for_each(|&rank| out.integer(rank.into()));
    } else {
        return Err(CommandError::quoting("Unknown PFDEBUG subcommand", &args[1]));
    }
    Ok(())
}

fn store_dense(key: &mut KeyMut<'_, '_>, mut sketch: Sketch<'_>) -> Outcome {
    if sketch.encoding() == Encoding::Sparse {
        sketch.make_dense()?;
        save(key, &sketch, Event::Unannounced)?;
    }
    Ok(())
}

fn describe_runs(body: &[u8]) -> String {
    let mut text = String::new();
    for (Run { rank, len }, bytes) in sparse::runs(body) {
        text += &match (rank, bytes.len()) {
            (0, 1) => format!("z:{len} "),
            (0, _) => format!("Z:{len} "),
            _ => format!("v:{rank},{len} "),
        };
    }
    text.pop();
    text
}

/// Redis adds ten million random elements. Fewer, and always the same, hold up a shard for only a
/// few milliseconds and cannot fail by chance.
pub(super) fn pfselftest(db: &mut Db<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    const CHECKPOINTS: [i64; 6] = [1, 10, 100, 1_000, 10_000, 100_000];
    const STANDARD_ERRORS_MAX: f64 = 6.0;
    let standard_error = 1.04 / (REGISTERS as f64).sqrt();
    let sparse_bytes_max = db.settings().sparse_hll_bytes_max;
    for elements in CHECKPOINTS {
        let count_with = |sparse_bytes_max| {
            let mut sketch = Sketch::new();
            let registers = (0..elements).map(|element| Register::of(&element.to_le_bytes()));
            sketch.raise_all(registers, sparse_bytes_max)?;
            sketch.count()
        };
        let count = count_with(0)?;
        if count_with(sparse_bytes_max)? != count {
            return Err(CommandError::PFSELFTEST_DISAGREES);
        }
        let error = count.abs_diff(elements);
        if error as f64 > STANDARD_ERRORS_MAX * standard_error * elements as f64 {
            let text = format_args!("TESTFAILED Too big error. card:{elements} abserr:{error}");
            return Err(CommandError::other(text));
        }
    }
    out.ok();
    Ok(())
}
