//! Adds, merges, finds and expires the attempts of jobs' tasks.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use object_store::path::Path;

use super::attempt::{Attempt, Log, State};
use super::layout::{self, SHARD};
use super::query::{Found, Logs, TaskPage, TaskQuery};
use super::segment::{self, Place};
use super::{Bucket, Error, JobKey};
use crate::planner::Millis;

/// A merge holds its objects in memory, so together they may take this much.
const LARGEST_MERGE: u64 = 16 << 20;
/// While a job runs, a folder's objects are merged when this many are of a size.
pub const MERGE_AT: usize = 8;
/// A page ends once its logs take this much.
const PAGE_BYTES: u64 = 4 << 20;
const AT_ONCE: usize = 8;

/// An attempt's log is in the object at this position of a listing.
struct Indexed {
    attempt: Attempt,
    object: usize,
    place: Place,
}

/// It gives the first of the tasks that share a folder with this one.
pub fn shard_of(task: u32) -> u32 {
    task / SHARD * SHARD
}

pub async fn add(bucket: &Bucket, job: &JobKey, entries: &[(Attempt, Log)], now: Millis) -> Result<(), Error> {
    let (folder, mut shards) = (layout::results_of(job), BTreeMap::<u32, Vec<_>>::new());
    entries.iter().for_each(|entry| shards.entry(shard_of(entry.0.task)).or_default().push(entry.clone()));
    let folder = &folder;
    let write = |(shard, entries): (u32, Vec<_>)| async move {
        segment::write(bucket, &layout::shard_of(folder, shard), &entries, now).await
    };
    stream::iter(shards).map(write).buffer_unordered(AT_ONCE).try_collect().await
}

/// It gives each attempt once and in order, with the best that any object has of it, and the objects that are damaged.
async fn index(
    bucket: &Bucket,
    objects: &[ObjectMeta],
    tasks: &Range<u32>,
) -> Result<(Vec<Indexed>, Vec<String>), Error> {
    let (mut all, mut damaged) = (Vec::new(), Vec::new());
    let reads = Vec::from_iter(objects.iter().map(|object| segment::read_index(bucket, object, tasks)));
    let mut indexes = stream::iter(reads).buffered(AT_ONCE).enumerate();
    while let Some((object, read)) = indexes.next().await {
        match read {
            Ok(lines) => all.extend(lines.into_iter().map(|(attempt, place)| Indexed { attempt, object, place })),
            Err(Error::Damaged(path)) => damaged.push(path),
            Err(error) => return Err(error),
        }
    }
    all.sort_by(|a, b| (a.attempt.task, &a.attempt.pod_uid).cmp(&(b.attempt.task, &b.attempt.pod_uid)));
    let length = |place: &Place| place.as_ref().ok().map(|range| range.end - range.start);
    all.dedup_by(|other, kept| {
        let is_same = other.attempt.task == kept.attempt.task && other.attempt.pod_uid == kept.attempt.pod_uid;
        if is_same && length(&other.place) > length(&kept.place) {
            (kept.object, kept.place) = (other.object, other.place.clone());
        }
        let worth = |it: &Attempt| (it.state, it.exit_code.is_some());
        if is_same && worth(&other.attempt) > worth(&kept.attempt) {
            kept.attempt = other.attempt.clone();
        }
        is_same
    });
    all.sort_by(|a, b| a.attempt.order().cmp(&b.attempt.order()));
    Ok((all, damaged))
}

fn ours(mut objects: Vec<ObjectMeta>) -> Vec<ObjectMeta> {
    objects.retain(|object| segment::index_length(object).is_some());
    objects
}

/// It chooses the objects to merge next. While a job runs, a large one is not copied again for a few small ones.
fn to_merge(objects: &mut Vec<ObjectMeta>, is_final: bool) -> Vec<ObjectMeta> {
    objects.sort_by_key(|object| object.size);
    let mut sum = 0;
    let fit = objects.iter().enumerate().take_while(|(at, object)| {
        let is_of_a_size = is_final || *at < MERGE_AT - 1 || object.size <= sum;
        sum += object.size;
        is_of_a_size && sum <= LARGEST_MERGE
    });
    let count = fit.count();
    if count < if is_final { 2 } else { MERGE_AT - 1 } { Vec::new() } else { objects.drain(..count).collect() }
}

async fn merge(bucket: &Bucket, shard: &Path, objects: &[ObjectMeta]) -> Result<(), Error> {
    let (attempts, damaged) = index(bucket, objects, &(0..u32::MAX)).await?;
    let reads = Vec::from_iter(objects.iter().map(|object| bucket.get(&object.location)));
    let contents: Vec<Bytes> = stream::iter(reads).buffered(AT_ONCE).try_collect().await?;
    let with_log = |Indexed { attempt, object, place }| {
        let (content, lost) = (&contents[object], || Error::Damaged(objects[object].location.to_string()).to_string());
        let cut = |range: Range<u64>| content.get(range.start as usize..range.end as usize).ok_or_else(lost);
        (attempt, place.and_then(cut).map(|log| content.slice_ref(log)))
    };
    // It is as old as its newest part, so that a merge does not put off the expiry.
    let written = objects.iter().filter_map(|object| layout::written(&object.location)).max().unwrap_or(0);
    segment::write(bucket, shard, &Vec::from_iter(attempts.into_iter().map(with_log)), written).await?;
    // A damaged object stays for whoever can mend it.
    for object in objects.iter().filter(|object| !damaged.contains(&object.location.to_string())) {
        bucket.delete(&object.location).await?;
    }
    Ok(())
}

/// It merges the small objects around this task. With no task, the job has ended, and all are merged as far as they can be.
pub async fn tidy(bucket: &Bucket, job: &JobKey, task: Option<u32>) -> Result<(), Error> {
    let (folder, mut shards) = (layout::results_of(job), BTreeMap::<Path, Vec<ObjectMeta>>::new());
    for object in ours(bucket.list(&task.map_or(folder.clone(), |task| layout::shard_of(&folder, task))).await?) {
        shards.entry(layout::folder_of(&object.location)).or_default().push(object);
    }
    for (shard, mut objects) in shards {
        while let chosen = to_merge(&mut objects, task.is_none())
            && !chosen.is_empty()
        {
            merge(bucket, &shard, &chosen).await?;
        }
    }
    Ok(())
}

/// It deletes the results of the jobs that have had none since `before`, unless they are still running.
pub async fn expire(bucket: &Bucket, before: Millis, is_running: impl Fn(&str) -> bool) -> Result<(), Error> {
    let (mut newest, mut expired) = (None::<(Path, Millis)>, Vec::new());
    let mut objects = std::pin::pin!(bucket.walk(&layout::all_results(), None));
    loop {
        let object = objects.try_next().await?;
        let job = object.as_ref().map(|object| layout::folder_of(&layout::folder_of(&object.location)));
        let done = newest.take_if(|(folder, _)| Some(&*folder) != job.as_ref());
        expired.extend(done.filter(|(_, time)| *time < before).map(|(folder, _)| folder));
        let Some((job, object)) = job.zip(object) else { break };
        if let Some(written) = layout::written(&object.location) {
            let (_, time) = newest.get_or_insert((job, written));
            *time = written.max(*time);
        }
    }
    for job in expired.iter().filter(|job| layout::uid_in(job).is_some_and(|uid| !is_running(uid))) {
        // A listing in another order must not cost a job its results, so its age is checked again.
        let objects = ours(bucket.list(job).await?);
        if objects.iter().all(|object| layout::written(&object.location).is_some_and(|time| time < before)) {
            let deletions = Vec::from_iter(objects.iter().map(|object| bucket.delete(&object.location)));
            stream::iter(deletions).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        }
    }
    Ok(())
}

async fn folder_of(bucket: &Bucket, namespace: &str, query: &TaskQuery) -> Result<Option<Path>, Error> {
    let is_wanted = |uid: &str| query.uid.as_deref().is_none_or(|wanted| wanted == uid);
    let folders = bucket.folders(&layout::namesakes(namespace, &query.job)).await?;
    Ok(folders.into_iter().rfind(|folder| layout::uid_in(folder).is_some_and(is_wanted)))
}

/// It gives the first tasks of those that are asked for, and says where to go on.
pub async fn read(bucket: &Bucket, namespace: &str, query: &TaskQuery) -> Result<TaskPage, Error> {
    let Some(folder) = folder_of(bucket, namespace, query).await? else { return Ok(TaskPage::default()) };
    let (uid, Range { start, end }) = (layout::uid_in(&folder).map(String::from), query.tasks.clone());
    let shards = match shard_of(start) == shard_of(end.saturating_sub(1)) {
        true => vec![shard_of(start)],
        false => bucket.folders(&folder).await?.iter().filter_map(layout::first_task_of).collect(),
    };
    let mut shards = shards.into_iter().filter(|first| *first >= shard_of(start) && *first < end);
    let Some(first) = shards.next() else { return Ok(TaskPage { uid, ..TaskPage::default() }) };
    let page = |objects| read_shard(bucket, ours(objects), query);
    let page = bucket.read_together(&layout::shard_of(&folder, first), page).await?;
    Ok(TaskPage { uid, next: page.next.or(shards.next()), ..page })
}

async fn read_shard(bucket: &Bucket, objects: Vec<ObjectMeta>, query: &TaskQuery) -> Result<TaskPage, Error> {
    let (all, damaged) = index(bucket, &objects, &query.tasks).await?;
    let (mut page, mut bytes) = (TaskPage { damaged, ..TaskPage::default() }, 0);
    let mut wanted = BTreeMap::<usize, Vec<(Range<u64>, usize)>>::new();
    for attempts in all.chunk_by(|a, b| a.attempt.task == b.attempt.task) {
        let success = attempts.iter().position(|it| it.attempt.state == State::Succeeded);
        if bytes >= PAGE_BYTES {
            page.next = attempts.first().map(|it| it.attempt.task);
            break;
        }
        let chosen = match query.logs {
            Logs::OfResult => success.or(attempts.len().checked_sub(1)),
            Logs::OfFailure if success.is_none() => attempts.len().checked_sub(1),
            Logs::OfAttempt(number) => number.checked_sub(1),
            Logs::OfFailure | Logs::None => None,
        };
        for (at, Indexed { attempt, object, place }) in attempts.iter().enumerate() {
            let range = place.clone().ok().filter(|_| chosen == Some(at));
            let log = range.as_ref().map(|_| Bytes::new());
            if let Some(range) = range.filter(|range| !range.is_empty()) {
                bytes += range.end - range.start;
                wanted.entry(*object).or_default().push((range, page.attempts.len()));
            }
            page.attempts.push(Found { attempt: attempt.clone(), log, log_lost: place.clone().err() });
        }
    }
    for (object, wanted) in wanted {
        let ranges = Vec::from_iter(wanted.iter().map(|(range, _)| range.clone()));
        for (log, (_, at)) in bucket.get_ranges(&objects[object].location, &ranges).await?.into_iter().zip(wanted) {
            page.attempts[at].log = Some(log);
        }
    }
    Ok(page)
}
