//! `LCS`: the longest common subsequence of two strings.

use crate::families::prelude::*;

/// Bytes that are adjacent in both strings and belong to the subsequence.
struct Run {
    first_start: usize,
    second_start: usize,
    len: usize,
}

pub(super) fn lcs(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    db.read(&args[1]);
    db.read(&args[2]);
    let string = |key| db.peek(key).string().map_err(|_| CommandError::LCS_NOT_STRINGS);
    let (first, second) =
        (string(&args[1])?.unwrap_or_default(), string(&args[2])?.unwrap_or_default());

    let (mut only_len, mut indexes, mut run_lens, mut run_len_min) = (false, false, false, 0);
    let mut position = 3;
    while position < args.len() {
        if args.is(position, "len") {
            only_len = true;
        } else if args.is(position, "idx") {
            indexes = true;
        } else if args.is(position, "withmatchlen") {
            run_lens = true;
        } else if args.is(position, "minmatchlen") {
            position += 1;
            run_len_min = args.integer(position)?.max(0) as usize;
        } else {
            return Err(CommandError::SYNTAX);
        }
        position += 1;
    }
    if only_len && indexes {
        return Err(CommandError::LCS_LEN_AND_IDX);
    }
    // Redis's limit, which is on a table of four bytes a cell. It also bounds our time.
    let cells = (first.len() + 1).saturating_mul(second.len() + 1);
    if cells > db.settings().string_bytes_max / 4 {
        return Err(CommandError::LCS_TOO_LARGE);
    }

    let runs = common_runs(first, second);
    let len = runs.iter().map(|run| run.len).sum();
    if only_len {
        out.count(len);
    } else if indexes {
        let shown = || runs.iter().filter(|run| run.len >= run_len_min);
        out.map(2);
        out.bulk("matches");
        out.array(shown().count());
        for run in shown() {
            out.array(2 + usize::from(run_lens));
            for start in [run.first_start, run.second_start] {
                out.array(2);
                out.count(start);
                out.count(start + run.len - 1);
            }
            if run_lens {
                out.count(run.len);
            }
        }
        out.bulk("len");
        out.count(len);
    } else {
        let pieces = runs.iter().rev().map(|run| &first[run.first_start..][..run.len]);
        out.bulk(pieces.collect::<Vec<_>>().concat());
    }
    Ok(())
}

/// The runs of the subsequence, last first. Ties are broken as Redis breaks them.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // The walk back needs one bit for each pair of prefixes: whether to shorten the first string.
    let width = second.len();
    let mut shorten_first = vec![0u64; (first.len() * width).div_ceil(64)];
    let mut lengths = vec![0u32; width];
    for (row, a) in first.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (column, (b, length)) in second.iter().zip(&mut lengths).enumerate() {
            let (above, cell) = (*length, row * width + column);
            shorten_first[cell / 64] |= u64::from(above > left) << (cell % 64);
            left = if a == b { diagonal + 1 } else { above.max(left) };
            (*length, diagonal) = (left, above);
        }
    }

    let mut runs: Vec<Run> = Vec::new();
    let (mut rows, mut columns) = (first.len(), second.len());
    while rows > 0 && columns > 0 {
        let cell = (rows - 1) * width + columns - 1;
        if first[rows - 1] == second[columns - 1] {
            let adjacent =
                runs.pop_if(|run| (run.first_start, run.second_start) == (rows, columns));
            (rows, columns) = (rows - 1, columns - 1);
            let len = 1 + adjacent.map_or(0, |run| run.len);
            runs.push(Run { first_start: rows, second_start: columns, len });
        } else if shorten_first[cell / 64] >> (cell % 64) & 1 == 1 {
            rows -= 1;
        } else {
            columns -= 1;
        }
    }
    runs
}
