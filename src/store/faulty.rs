//! A store that is down, slow or full when a test says so.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::*;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    pub is_down: bool,
    pub is_full: bool,
    /// Each call takes this long. A write has taken effect by then, whether or not its caller has waited.
    pub delay: Duration,
}

#[derive(Clone, Debug)]
pub struct Faulty {
    inner: Arc<dyn ObjectStore>,
    faults: Arc<Mutex<Faults>>,
    bytes_read: Arc<Mutex<u64>>,
}

fn failure(words: &str) -> Error {
    Error::Generic { store: "faulty", source: words.into() }
}

impl Faulty {
    pub fn in_memory() -> Self {
        Self { inner: Arc::new(memory::InMemory::new()), faults: Arc::default(), bytes_read: Arc::default() }
    }

    pub fn bucket(&self) -> super::Bucket {
        super::Bucket::new(Arc::new(self.clone()))
    }

    pub fn set(&self, faults: Faults) {
        *self.faults.lock().unwrap() = faults;
    }

    /// It gives each object's path and content, whatever the faults.
    pub fn objects(&self) -> Vec<(String, bytes::Bytes)> {
        let read = |object: ObjectMeta| async move {
            Ok((object.location.to_string(), self.inner.get(&object.location).await?.bytes().await?))
        };
        futures::executor::block_on(self.inner.list(None).and_then(read).try_collect()).unwrap()
    }

    pub fn take_bytes_read(&self) -> u64 {
        std::mem::take(&mut self.bytes_read.lock().unwrap())
    }

    async fn answer<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let faults = *self.faults.lock().unwrap();
        let answer = if faults.is_down { Err(failure("connection refused")) } else { call.await };
        if !faults.delay.is_zero() {
            tokio::time::sleep(faults.delay).await;
        }
        answer
    }
}

impl std::fmt::Display for Faulty {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("faulty")
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if self.faults.lock().unwrap().is_full {
            return Err(failure("no space left on device"));
        }
        self.answer(self.inner.put_opts(path, payload, options)).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.answer(self.inner.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let got = self.answer(self.inner.get_opts(path, options)).await?;
        *self.bytes_read.lock().unwrap() += got.range.end - got.range.start;
        Ok(got)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        let delete = move |path: Path| {
            let this = this.clone();
            async move { this.answer(this.inner.delete(&path)).await.map(|()| path) }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (this, listing) = (self.clone(), self.inner.list(folder));
        futures::stream::once(async move { this.answer(async { Ok(listing) }).await }).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        self.answer(self.inner.list_with_delimiter(folder)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.answer(self.inner.copy_opts(from, to, options)).await
    }
}
