//! One object of results: an index of attempts, and then their logs.

use std::io::{BufRead, BufReader, Read, Write};
use std::ops::Range;

use bytes::Bytes;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use object_store::path::Path;
use object_store::{ObjectMeta, PutPayload};
use serde::{Deserialize, Serialize};

use super::attempt::{Attempt, Log};
use super::{Bucket, Error, layout};
use crate::planner::Millis;

/// No object's lines take more than this, so a damaged one cannot fill the memory.
const MOST_TEXT: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    #[serde(flatten)]
    attempt: Attempt,
    /// The log's bytes count from the end of the index.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    log: Option<Range<u64>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    log_lost: Option<String>,
}

/// An attempt's log has these bytes of the object, or was lost for this reason.
pub type Place = Result<Range<u64>, String>;

pub fn pack<T: Serialize>(lines: impl Iterator<Item = T>) -> Result<Bytes, Error> {
    let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
    let write = || {
        for line in lines {
            let mut text = serde_json::to_vec(&line)?;
            text.push(b'\n');
            packed.write_all(&text)?;
        }
        packed.finish()
    };
    write().map(Bytes::from).map_err(|error: std::io::Error| Error::Failed(error.to_string()))
}

/// It parses only the lines that may be wanted, which is most of the time that it takes to find one.
pub fn unpack<T: serde::de::DeserializeOwned>(
    path: &Path,
    packed: &[u8],
    may_be_wanted: impl Fn(&[u8]) -> bool,
) -> Result<Vec<T>, Error> {
    let lines = BufReader::new(GzDecoder::new(packed).take(MOST_TEXT)).split(b'\n');
    let wanted = lines.filter(|line| line.as_ref().map_or(true, |line| may_be_wanted(line)));
    let parsed: Option<Vec<T>> = wanted.map(|line| serde_json::from_slice(&line.ok()?).ok()).collect();
    parsed.ok_or_else(|| Error::Damaged(path.to_string()))
}

pub async fn write(bucket: &Bucket, shard: &Path, entries: &[(Attempt, Log)], written: Millis) -> Result<(), Error> {
    let mut end = 0;
    let index = pack(entries.iter().map(|(attempt, log)| {
        let start = end;
        end += log.as_ref().map_or(0, |log| log.len() as u64);
        Line { attempt: attempt.clone(), log: log.is_ok().then_some(start..end), log_lost: log.clone().err() }
    }))?;
    let path = layout::new_object(shard, written, &format!("_{}.results", index.len()));
    let logs = entries.iter().filter_map(|(_, log)| log.clone().ok()).filter(|log| !log.is_empty());
    bucket.put(&path, std::iter::once(index).chain(logs).collect::<PutPayload>()).await
}

/// The name says how long the index is, so that one call reads it. Others' files have no such name.
pub fn index_length(object: &ObjectMeta) -> Option<u64> {
    object.location.filename()?.strip_suffix(".results")?.rsplit_once('_')?.1.parse().ok()
}

fn task_in(line: &[u8]) -> Option<u32> {
    let number = line.strip_prefix(br#"{"task":"#)?.split(|byte| *byte == b',').next()?;
    str::from_utf8(number).ok()?.parse().ok()
}

/// It gives the object's attempts at these tasks.
pub async fn read_index(
    bucket: &Bucket,
    object: &ObjectMeta,
    tasks: &Range<u32>,
) -> Result<Vec<(Attempt, Place)>, Error> {
    let damaged = || Error::Damaged(object.location.to_string());
    let length = index_length(object).filter(|length| *length <= object.size).ok_or_else(damaged)?;
    let packed = bucket.get_range(&object.location, 0..length).await?;
    let lines: Vec<Line> =
        unpack(&object.location, &packed, |line| task_in(line).is_none_or(|it| tasks.contains(&it)))?;
    let place = |Line { attempt, log, log_lost }| {
        let place = match log {
            Some(log) if log.start <= log.end && log.end <= object.size - length => {
                Ok(length + log.start..length + log.end)
            }
            Some(_) => Err(damaged().to_string()),
            None => Err(log_lost.unwrap_or_default()),
        };
        (attempt, place)
    };
    Ok(lines.into_iter().map(place).filter(|(attempt, _)| tasks.contains(&attempt.task)).collect())
}
