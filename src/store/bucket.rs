//! The few calls that the store makes, each with a time limit.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutPayload};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the store has no {0}")]
    Gone(String),
    #[error("the object {0} is damaged")]
    Damaged(String),
    #[error("{0}")]
    Failed(String),
}

#[derive(Clone)]
pub struct Bucket(Arc<dyn ObjectStore>);

async fn limited<T>(call: impl Future<Output = object_store::Result<T>>) -> Result<T, Error> {
    match tokio::time::timeout(PATIENCE, call).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(object_store::Error::NotFound { path, .. })) => Err(Error::Gone(path)),
        Ok(Err(error)) => Err(Error::Failed(error.to_string().chars().take(600).collect())),
        Err(_) => Err(Error::Failed("the store did not answer in time".into())),
    }
}

impl Bucket {
    pub fn new(objects: Arc<dyn ObjectStore>) -> Self {
        Self(objects)
    }

    pub(super) async fn put(&self, path: &Path, content: PutPayload) -> Result<(), Error> {
        limited(self.0.put(path, content)).await.map(drop)
    }

    pub(super) async fn get(&self, path: &Path) -> Result<Bytes, Error> {
        limited(async { self.0.get(path).await?.bytes().await }).await
    }

    pub(super) async fn get_range(&self, path: &Path, range: Range<u64>) -> Result<Bytes, Error> {
        if range.is_empty() { Ok(Bytes::new()) } else { limited(self.0.get_range(path, range)).await }
    }

    /// Ranges that are near each other take one call.
    pub(super) async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, Error> {
        limited(self.0.get_ranges(path, ranges)).await
    }

    pub(super) async fn delete(&self, path: &Path) -> Result<(), Error> {
        match limited(self.0.delete(path)).await {
            Err(Error::Gone(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// It gives all objects below the folder whose paths come after `offset`. Those of one folder come together.
    pub(super) fn walk(
        &self,
        folder: &Path,
        offset: Option<&Path>,
    ) -> impl Stream<Item = Result<ObjectMeta, Error>> + use<> {
        let listing = match offset {
            Some(offset) => self.0.list_with_offset(Some(folder), offset),
            None => self.0.list(Some(folder)),
        };
        let next = |mut listing: futures::stream::BoxStream<'static, _>| async move {
            Ok(limited(listing.try_next()).await?.map(|object| (object, listing)))
        };
        futures::stream::try_unfold(listing, next).boxed()
    }

    /// It gives the objects below the folder, in the order of their paths.
    pub(super) async fn list(&self, folder: &Path) -> Result<Vec<ObjectMeta>, Error> {
        let mut objects: Vec<ObjectMeta> = self.walk(folder, None).try_collect().await?;
        objects.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(objects)
    }

    /// It gives the folders in the folder, in order.
    pub(super) async fn folders(&self, folder: &Path) -> Result<Vec<Path>, Error> {
        let mut folders = limited(self.0.list_with_delimiter(Some(folder))).await?.common_prefixes;
        folders.sort();
        Ok(folders)
    }

    /// It reads a folder's objects as of one moment. A merge that deletes some of them meanwhile makes it start again.
    pub(super) async fn read_together<T, F: Future<Output = Result<T, Error>>>(
        &self,
        folder: &Path,
        read: impl Fn(Vec<ObjectMeta>) -> F,
    ) -> Result<T, Error> {
        for _ in 0..5 {
            // A listing that a merge overtakes can miss both the old objects and the new one, which the next then has.
            let mut objects = [self.list(folder).await?, self.list(folder).await?].concat();
            objects.sort_by(|a, b| a.location.cmp(&b.location));
            objects.dedup_by(|a, b| a.location == b.location);
            match read(objects).await {
                Err(Error::Gone(_)) => {}
                outcome => return outcome,
            }
        }
        Err(Error::Failed(format!("the objects in {folder} keep changing")))
    }
}
