//! Reads the journal at start-up, and tells a torn tail from damage.

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use keyspace::KeyHasher;
use tracing::warn;

use super::frame::{Header, MAGIC};
use super::{DIRECTORY, file_path};
use crate::error::{At, Error, Result};
use crate::manifest::Manifest;
use crate::run::Run;
use crate::{files, sync_directory};

const READ_BYTES: usize = 1 << 20;

/// Passes on each file after the checkpoint as a run, which is durable by then. The journal is
/// known to have reached `known_end`. Returns the position of the last frame.
pub(crate) fn replay(
    directory: &Path,
    manifest: &Manifest,
    known_end: u64,
    hasher: KeyHasher,
    mut take: impl FnMut(Run) -> Result<()>,
) -> Result<u64> {
    let directory = directory.join(DIRECTORY);
    let files = unflushed_files(&directory, manifest.checkpoint)?;
    let (mut end, mut catalog) = (manifest.checkpoint, manifest.catalog.clone());
    for (index, (first, path)) in files.iter().enumerate() {
        let file = File::options().read(true).write(true).open(path).at(path)?;
        let mut run = Run::new(path.clone(), file, end, catalog.clone(), hasher);
        let is_whole = *first == end + 1 && read_frames(&mut run, manifest.seed)?;
        if !is_whole {
            let later = &files[index + 1..];
            let mut vouched = known_end.max(last_vouched_for(path, run.bytes, manifest.seed)?);
            for (_, path) in later {
                vouched = vouched.max(last_vouched_for(path, 0, manifest.seed)?);
            }
            if vouched > run.end && *first != end + 1 {
                return Err(Error::damaged(
                    file_path(&directory, end + 1),
                    "it is missing or cut short",
                ));
            } else if vouched > run.end {
                let problem = format_args!("frame {} at byte {} is bad", run.end + 1, run.bytes);
                return Err(Error::damaged(path, problem));
            }
            drop_tail(&run, later)?;
        }
        if run.bytes == 0 {
            fs::remove_file(path).at(path)?;
        } else {
            run.file.set_len(run.bytes).and_then(|()| run.file.sync_data()).at(path)?;
            run.catalog.forget_flushed();
            (end, catalog) = (run.end, run.catalog.clone());
            take(run)?;
        }
        if !is_whole {
            break;
        }
    }
    if end < known_end {
        let last = files.last().map_or_else(|| file_path(&directory, end + 1), |it| it.1.clone());
        let problem = format_args!("the journal ends at frame {end}, and had reached {known_end}");
        return Err(Error::damaged(last, problem));
    }
    sync_directory(&directory).at(&directory)?;
    Ok(end)
}

/// In order, each with its first position. Those that a crash left behind a checkpoint are removed.
fn unflushed_files(directory: &Path, checkpoint: u64) -> Result<Vec<(u64, PathBuf)>> {
    let mut found = Vec::new();
    for (name, path) in files::list(directory)? {
        match name.strip_suffix(".journal").and_then(|first| first.parse::<u64>().ok()) {
            Some(first) if first <= checkpoint => fs::remove_file(&path).at(&path)?,
            Some(first) => found.push((first, path)),
            None => {}
        }
    }
    found.sort();
    Ok(found)
}

/// Adds frames to the run for as long as they are sound. Returns whether nothing else follows.
fn read_frames(run: &mut Run, seed: u64) -> Result<bool> {
    let (file, path) = (run.file.clone(), run.path.clone());
    let len = file.metadata().at(&path)?.len();
    let (mut input, mut body) = (BufReader::new(&*file), Vec::new());
    while let Some(room) = (len - run.bytes).checked_sub(Header::LEN as u64) {
        let mut bytes = [0; Header::LEN];
        input.read_exact(&mut bytes).at(&path)?;
        let header = Header::decode(&bytes, seed);
        let Some(header) = header.filter(|it| it.position == run.end + 1 && it.body_len <= room)
        else {
            break;
        };
        body.resize(header.body_len as usize, 0);
        input.read_exact(&mut body).at(&path)?;
        if crc32fast::hash(&body) != header.body_crc {
            break;
        }
        let offset = run.bytes + Header::LEN as u64;
        run.add(&body, offset, header.time).map_err(|_| {
            Error::damaged(&path, format_args!("frame {} is not understood", header.position))
        })?;
        (run.bytes, run.end) = (offset + header.body_len, header.position);
    }
    // Room is made ahead of frames that clients wait for.
    let mut is_blank = true;
    each_block(&path, run.bytes, |block| is_blank &= block.iter().all(|&byte| byte == 0))?;
    Ok(is_blank)
}

/// The highest position that any header from `offset` on says was durable.
fn last_vouched_for(path: &Path, offset: u64, seed: u64) -> Result<u64> {
    let mut last = 0;
    each_block(path, offset, |block| {
        let starts = memchr::memmem::find_iter(block, &MAGIC);
        let headers = starts.filter_map(|start| Header::decode(&block[start..], seed));
        last = headers.fold(last, |last, header| last.max(header.vouches_for));
    })?;
    Ok(last)
}

/// The blocks overlap by the length of a header.
fn each_block(path: &Path, mut offset: u64, mut visit: impl FnMut(&[u8])) -> Result<()> {
    let file = File::open(path).at(path)?;
    let len = file.metadata().at(path)?.len();
    while offset < len {
        let mut block = vec![0; (len - offset).min((READ_BYTES + Header::LEN) as u64) as usize];
        file.read_exact_at(&mut block, offset).at(path)?;
        visit(&block);
        offset += READ_BYTES as u64;
    }
    Ok(())
}

fn drop_tail(run: &Run, later: &[(u64, PathBuf)]) -> Result<()> {
    let mut bytes = run.file.metadata().at(&run.path)?.len() - run.bytes;
    for (_, path) in later {
        bytes += fs::metadata(path).at(path)?.len();
        fs::remove_file(path).at(path)?;
    }
    warn!(file = %run.path.display(), bytes, "dropping the torn tail of the journal");
    Ok(())
}
