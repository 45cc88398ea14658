//! Writes and reads jobs' rows. One that can still change is an object of its own, and the others are packed by the hour.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use object_store::path::Path;

use super::query::{Cursor, RowPage, RowQuery};
use super::row::Row;
use super::{Bucket, Error, JobKey, layout, segment};
use crate::planner::{Millis, SECOND};

const ENDING: &str = ".jsonl.gz";
const MERGE_AT: usize = 4;
/// A page ends once it has so many rows, or has read so many hours.
const PAGE_ROWS: usize = 5_000;
const PAGE_HOURS: usize = 1_000;
const AT_ONCE: usize = 8;

async fn put_open(bucket: &Bucket, row: &Row) -> Result<(), Error> {
    let text = serde_json::to_vec(row).map_err(|error| Error::Failed(error.to_string()))?;
    bucket.put(&layout::open_row(&row.job), text.into()).await
}

async fn put_pack(bucket: &Bucket, hour: &Path, rows: &[Row], written: Millis) -> Result<(), Error> {
    bucket.put(&layout::new_object(hour, written, ENDING), segment::pack(rows.iter())?.into()).await
}

async fn close(bucket: &Bucket, hour: Path, rows: Vec<Row>, now: Millis) -> Result<(), Error> {
    put_pack(bucket, &hour, &rows, now).await?;
    let paths = Vec::from_iter(rows.iter().map(|row| layout::open_row(&row.job)));
    let deletions = Vec::from_iter(paths.iter().map(|path| bucket.delete(path)));
    stream::iter(deletions).buffer_unordered(AT_ONCE).try_collect().await
}

pub async fn write(bucket: &Bucket, open: &[Row], closed: &[Row], now: Millis) -> Result<(), Error> {
    let puts = Vec::from_iter(open.iter().map(|row| put_open(bucket, row)));
    stream::iter(puts).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
    let mut hours = BTreeMap::<Path, Vec<Row>>::new();
    closed.iter().for_each(|row| hours.entry(layout::hour_of(&row.job)).or_default().push(row.clone().summed()));
    let closings = Vec::from_iter(hours.into_iter().map(|(hour, rows)| close(bucket, hour, rows, now)));
    stream::iter(closings).buffer_unordered(AT_ONCE).try_collect().await
}

/// It gives the rows that can still change, and the objects that are damaged.
pub async fn read_open(bucket: &Bucket, namespace: Option<&str>) -> Result<(Vec<Row>, Vec<String>), Error> {
    let mut objects = bucket.list(&layout::open_rows(namespace)).await?;
    objects.retain(|object| object.location.extension() == Some("json"));
    let reads = Vec::from_iter(objects.iter().map(|object| bucket.get(&object.location)));
    let (mut contents, mut rows, mut damaged) =
        (stream::iter(reads).buffered(AT_ONCE).enumerate(), Vec::new(), Vec::new());
    while let Some((at, content)) = contents.next().await {
        match content.map(|text| serde_json::from_slice(&text)) {
            Ok(Ok(row)) => rows.push(row),
            Ok(Err(_)) => damaged.push(objects[at].location.to_string()),
            // It has just been closed.
            Err(Error::Gone(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok((rows, damaged))
}

fn is_a_pack(object: &ObjectMeta) -> bool {
    object.location.as_ref().ends_with(ENDING) && layout::written(&object.location).is_some()
}

/// It gives each job's row once, the oldest first, and the objects that are damaged.
async fn read_packs(bucket: &Bucket, objects: Vec<ObjectMeta>) -> Result<(Vec<Row>, Vec<String>), Error> {
    let (mut rows, mut damaged) = (BTreeMap::new(), Vec::new());
    for object in objects.iter().filter(|object| is_a_pack(object)) {
        let Ok(found) = segment::unpack::<Row>(&object.location, &bucket.get(&object.location).await?, |_| true) else {
            damaged.push(object.location.to_string());
            continue;
        };
        for row in found {
            let key = (row.job.created, row.job.uid.clone());
            let row = rows.remove(&key).into_iter().fold(row, Row::join);
            rows.insert(key, row);
        }
    }
    Ok((rows.into_values().collect(), damaged))
}

/// It merges the packs of the hour in which this job was made.
pub async fn tidy(bucket: &Bucket, job: &JobKey) -> Result<(), Error> {
    let hour = layout::hour_of(job);
    let objects = Vec::from_iter(bucket.list(&hour).await?.into_iter().filter(is_a_pack));
    if objects.len() < MERGE_AT {
        return Ok(());
    }
    let (rows, damaged) = read_packs(bucket, objects.clone()).await?;
    let written = objects.iter().filter_map(|object| layout::written(&object.location)).max().unwrap_or(0);
    put_pack(bucket, &hour, &rows, written).await?;
    for object in objects.iter().filter(|object| !damaged.contains(&object.location.to_string())) {
        bucket.delete(&object.location).await?;
    }
    Ok(())
}

/// It gives the next hours in which a row was closed at `since` or later, and says whether there are more.
async fn next_hours(
    bucket: &Bucket,
    folder: &Path,
    after: Option<Path>,
    since: Millis,
) -> Result<(Vec<Path>, bool), Error> {
    let (mut hours, mut has_more) = (std::collections::BTreeSet::new(), false);
    let mut objects = std::pin::pin!(bucket.walk(folder, after.as_ref()));
    while let Some(object) = objects.try_next().await? {
        let hour = layout::folder_of(&object.location);
        // A name's time is rounded down.
        let is_recent = layout::written(&object.location).is_some_and(|written| written + SECOND > since);
        if is_recent && is_a_pack(&object) && after.as_ref().is_none_or(|after| hour > *after) {
            hours.insert(hour);
            has_more |= hours.len() > PAGE_HOURS && hours.pop_last().is_some();
        }
    }
    Ok((hours.into_iter().collect(), has_more))
}

/// The open rows come first, so one that is closed meanwhile is seen twice rather than never. With no namespace, it reads
/// those of all.
pub async fn read(bucket: &Bucket, namespace: Option<&str>, query: &RowQuery) -> Result<RowPage, Error> {
    let is_wanted = |row: &Row| query.job.as_ref().is_none_or(|name| *name == row.job.name);
    let Cursor::After(after) = &query.cursor else {
        let (rows, damaged) = read_open(bucket, namespace).await?;
        let rows = rows.into_iter().filter(is_wanted).map(Row::summed).collect();
        return Ok(RowPage { rows, damaged, next: Some(Cursor::After(None)) });
    };
    let (after, since) =
        (after.as_deref().map(Path::from), query.since.map_or(Millis::MIN, |time| time.as_millisecond()));
    let (hours, has_more) = next_hours(bucket, &layout::closed_rows(namespace), after, since).await?;
    let reads = Vec::from_iter(hours.iter().map(|hour| bucket.read_together(hour, |packs| read_packs(bucket, packs))));
    let (mut contents, mut page) = (stream::iter(reads).buffered(AT_ONCE).enumerate(), RowPage::default());
    while let Some((at, content)) = contents.next().await {
        let (rows, damaged) = content?;
        page.rows.extend(rows.into_iter().filter(is_wanted));
        page.damaged.extend(damaged);
        page.next = (has_more || at + 1 < hours.len()).then(|| Cursor::After(Some(hours[at].to_string())));
        if page.rows.len() >= PAGE_ROWS {
            break;
        }
    }
    Ok(page)
}
