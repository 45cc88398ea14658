//! A drain before an uninstall, for Argo CD. It deletes one ConfigMap first, and waits for that one's finalizer.

use serde_json::json;
use tracing::info;

use super::api::Api;
use super::gates;
use crate::controller::CONTROL;

const NAME: &str = "burstline-uninstall";
const FINALIZER: &str = "burstline.dev/drain";

#[derive(Default)]
pub struct Uninstall {
    /// The controller was told in an earlier pass, and the policy paused, so any last launch or gated pod has shown up.
    has_told: bool,
}

impl Uninstall {
    pub async fn follow(&mut self, api: &Api) -> anyhow::Result<()> {
        let metadata = api.get("ConfigMap", NAME).await?.unwrap_or_default()["metadata"].clone();
        let finalizers = metadata["finalizers"].as_array().into_iter().flatten();
        let (ours, others): (Vec<_>, Vec<_>) = finalizers.partition(|finalizer| *finalizer == FINALIZER);
        if metadata["deletionTimestamp"].is_null() || ours.is_empty() {
            self.has_told = false;
            return Ok(());
        }
        api.patch("ConfigMap", CONTROL, &json!({"data": {"draining": "true"}})).await?;
        // With runs turned off, the keeper has no right to do these, and no need.
        gates::pause_policy(api.client(), true).await?;
        gates::lift(api.client()).await?;
        if !std::mem::replace(&mut self.has_told, true) {
            info!("draining, before the uninstall");
        } else if api.list("BurstVm").await?.is_empty() {
            let lifted = json!({"metadata": {"resourceVersion": metadata["resourceVersion"], "finalizers": others}});
            api.patch("ConfigMap", NAME, &lifted).await?;
        }
        Ok(())
    }
}
