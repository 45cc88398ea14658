//! Reads launch templates, where the IAM policy allows it.

use std::collections::BTreeMap;
use std::time::Duration;

use aws_sdk_ec2::types::ResponseLaunchTemplateData;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::api::Api;
use crate::api::providers::LaunchTemplate;
use crate::cloud::{CloudError, ErrorKind};

/// One read serves a burst of launches, and an edit of the template shows before its type's pause is over.
const MEMORY: Duration = Duration::from_secs(30);

/// A template's ID, name and version.
pub type Key = [Option<String>; 3];

pub fn key(template: &LaunchTemplate) -> Key {
    [template.id.clone(), template.name.clone(), template.version.clone()]
}

#[derive(Default)]
pub struct Templates(Mutex<BTreeMap<Key, (Instant, Option<ResponseLaunchTemplateData>)>>);

impl Templates {
    /// There is none if the template may not be read, since that permission is optional.
    pub async fn read(
        &self,
        api: &Api,
        template: &LaunchTemplate,
    ) -> Result<Option<ResponseLaunchTemplateData>, CloudError> {
        let mut known = self.0.lock().await;
        if let Some((_, data)) = known.get(&key(template)).filter(|(read, _)| read.elapsed() < MEMORY) {
            return Ok(data.clone());
        }
        let request = (api.client.describe_launch_template_versions())
            .set_launch_template_id(template.id.clone())
            .set_launch_template_name(template.name.clone())
            .versions(template.version.as_deref().unwrap_or("$Default"));
        let data = match api.call("DescribeLaunchTemplateVersions", Box::pin(request.send())).await {
            Err(error) if error.kind == ErrorKind::Denied => None,
            described => {
                let described = described?;
                let data = described.launch_template_versions().first().and_then(|found| found.launch_template_data());
                Some(data.cloned().unwrap_or_else(|| ResponseLaunchTemplateData::builder().build()))
            }
        };
        known.insert(key(template), (Instant::now(), data.clone()));
        Ok(data)
    }
}
