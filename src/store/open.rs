//! Where a store is, and the client for it.

use std::os::unix::fs::DirBuilderExt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};
use url::Url;

use super::Bucket;

const S3_CREDENTIALS: [&str; 5] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_SKIP_SIGNATURE",
];

/// A URL that names a store.
#[derive(Clone, Debug)]
pub struct Location(Url);

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = "must be like file:///var/lib/burstline, s3://BUCKET/PREFIX, gs://BUCKET or az://CONTAINER";
        let url = Url::parse(text).map_err(|_| expected)?;
        match (url.scheme(), url.host_str()) {
            _ if !url.username().is_empty() || url.password().is_some() || url.port().is_some() => {
                Err("may hold no key and no port; give those, and the endpoint, in the environment".into())
            }
            _ if url.query().is_some() || url.fragment().is_some() => {
                Err("may have no ? or #; give options in the environment".into())
            }
            ("file", None) if url.path() != "/" && text.contains(":/") => Ok(Self(url)),
            ("file", _) => Err("must name a folder by its whole path, with three slashes: file:///path".into()),
            ("s3" | "gs" | "az", Some(_)) => Ok(Self(url)),
            _ => Err(expected.into()),
        }
    }
}

impl Location {
    /// It makes no call, so a cloud's store that is down does not keep the controller from starting.
    pub fn open(&self) -> anyhow::Result<Bucket> {
        let objects = if self.0.scheme() == "file" { self.folder() } else { self.cloud() };
        Ok(Bucket::new(objects.with_context(|| format!("cannot use the store {}", self.0))?))
    }

    fn folder(&self) -> anyhow::Result<Arc<dyn ObjectStore>> {
        let path = self.0.to_file_path().ok().context("that is no path")?;
        // Logs can hold secrets, so a new folder is closed to the machine's other users.
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        Ok(Arc::new(LocalFileSystem::new_with_prefix(path)?.with_automatic_cleanup(true).with_fsync(true)))
    }

    fn cloud(&self) -> anyhow::Result<Arc<dyn ObjectStore>> {
        // This fails only if one is installed already.
        #[expect(deprecated, reason = "the Kubernetes client uses ring too, and a second provider would make it panic")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // The callers try again by themselves, and must hear soon that the store is failing.
        let retry = RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() };
        let (url, prefix) = (self.0.as_str(), Path::from_url_path(self.0.path())?);
        // The library does not know the SDK's variable, and would ask the metadata service.
        let is_set = |name: &str| std::env::var_os(name).is_some();
        let bars_metadata = std::env::var("AWS_EC2_METADATA_DISABLED").is_ok_and(|it| it.eq_ignore_ascii_case("true"));
        let has_no_key = self.0.scheme() == "s3" && bars_metadata && !S3_CREDENTIALS.into_iter().any(is_set);
        ensure!(!has_no_key, "AWS_EC2_METADATA_DISABLED is true, and no other credentials are set");
        let objects: Box<dyn ObjectStore> = match self.0.scheme() {
            "s3" => Box::new(AmazonS3Builder::from_env().with_url(url).with_retry(retry).build()?),
            "gs" => Box::new(GoogleCloudStorageBuilder::from_env().with_url(url).with_retry(retry).build()?),
            _ => Box::new(MicrosoftAzureBuilder::from_env().with_url(url).with_retry(retry).build()?),
        };
        Ok(Arc::new(PrefixStore::new(objects, prefix)))
    }
}
