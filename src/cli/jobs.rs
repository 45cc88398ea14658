//! The jobs in a cluster, of every kind, as their statuses tell of them.

use jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use super::connection::{ask, list};
use super::output::plain;
use crate::api::JOB_LABEL;
use crate::api::job::{BagOfTasksJob, JobStatus};
use crate::api::plain_job::record::{JobRecord, RecordSpec};
use crate::api::selectors::Labels;

pub const BAG: &str = "BagOfTasksJob";
pub const RUN: &str = "Run";

#[derive(Clone)]
pub struct Listed {
    pub kind: &'static str,
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub created: Timestamp,
    /// A Job's are not known from its record.
    pub labels: Labels,
    pub status: JobStatus,
    /// The object that holds the status has this name and version.
    pub object: String,
    pub version: String,
}

fn creation_of(object: &impl ResourceExt) -> Timestamp {
    object.creation_timestamp().map(|time| time.0).unwrap_or_default()
}

impl From<BagOfTasksJob> for Listed {
    fn from(job: BagOfTasksJob) -> Self {
        let (namespace, name) = (job.namespace().unwrap_or_default(), job.name_any());
        let (uid, created, labels) = (job.uid().unwrap_or_default(), creation_of(&job), job.labels().clone());
        let (object, version) = (name.clone(), job.resource_version().unwrap_or_default());
        Self {
            kind: BAG,
            namespace,
            name,
            uid,
            created,
            labels,
            status: job.status.unwrap_or_default(),
            object,
            version,
        }
    }
}

impl From<JobRecord> for Listed {
    fn from(record: JobRecord) -> Self {
        let (object, version) = (record.name_any(), record.resource_version().unwrap_or_default());
        let (namespace, created, RecordSpec { job: name, uid, run }) =
            (record.namespace().unwrap_or_default(), creation_of(&record), record.spec);
        Self {
            kind: if run.is_some() { RUN } else { "Job" },
            namespace,
            name,
            uid,
            created,
            labels: run.map(|run| run.labels).unwrap_or_default(),
            status: record.status.unwrap_or_default(),
            object,
            version,
        }
    }
}

/// Oldest first. An earlier release has no such kind, and a role made for it no right to list them.
async fn records(api: Api<JobRecord>, params: &ListParams) -> anyhow::Result<Vec<JobRecord>> {
    let listed = async {
        match api.list(params).await {
            Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => Ok(Vec::new()),
            listed => listed.map(|listed| listed.items),
        }
    };
    let mut records = ask("list jobrecords", listed).await?;
    records.sort_by_key(ResourceExt::creation_timestamp);
    Ok(records)
}

/// With no namespace, those of all.
pub async fn all(client: &Client, namespace: Option<&str>) -> anyhow::Result<Vec<Listed>> {
    let (bags, plain): (Api<BagOfTasksJob>, _) = match namespace {
        Some(namespace) => (Api::namespaced(client.clone(), namespace), Api::namespaced(client.clone(), namespace)),
        None => (Api::all(client.clone()), Api::all(client.clone())),
    };
    let (bags, records) = (list(&bags, &ListParams::default()).await?, records(plain, &ListParams::default()).await?);
    Ok(bags.into_iter().map(Listed::from).chain(records.into_iter().map(Listed::from)).collect())
}

/// The bag of this name, or else the Job or the run.
pub async fn named(client: &Client, namespace: &str, name: &str) -> anyhow::Result<Listed> {
    let bags = Api::<BagOfTasksJob>::namespaced(client.clone(), namespace);
    let error = match ask(&format!("get the job in the namespace {namespace}"), bags.get(name)).await {
        Ok(bag) => return Ok(bag.into()),
        Err(error) => error,
    };
    record_of(client, namespace, name).await.ok().flatten().map(Listed::from).ok_or(error)
}

/// It reads the job anew. There is none if it is gone, even if another has its name.
pub async fn again(client: &Client, job: &Listed) -> anyhow::Result<Option<Listed>> {
    let (bags, name) = (Api::<BagOfTasksJob>::namespaced(client.clone(), &job.namespace), &job.name);
    let found = match job.kind {
        BAG => ask("get the job", bags.get_opt(name)).await?.map(Listed::from),
        _ => records_of(client, &job.namespace, name).await?.into_iter().map(Listed::from).find(|it| it.uid == job.uid),
    };
    Ok(found.filter(|found| found.uid == job.uid))
}

async fn records_of(client: &Client, namespace: &str, name: &str) -> anyhow::Result<Vec<JobRecord>> {
    let of_the_job = ListParams::default().labels(&format!("{JOB_LABEL}={name}"));
    records(Api::namespaced(client.clone(), namespace), &of_the_job).await
}

/// It is that of the latest Job or run of this name.
pub async fn record_of(client: &Client, namespace: &str, name: &str) -> anyhow::Result<Option<JobRecord>> {
    Ok(records_of(client, namespace, name).await?.pop())
}

/// It tells a user that the run's tool must do this.
pub fn left_to_its_tool(name: &str, what: &str) -> anyhow::Error {
    anyhow::anyhow!("{name} is a run, whose pods belong to its workflow tool; {what} with that tool")
}

/// Its failed tasks by cause, a few lines for each.
pub fn failures(status: &JobStatus) -> String {
    let mut text = String::new();
    for group in &status.failures {
        let code = group.exit_code.map(|code| format!(", exit code {code}")).unwrap_or_default();
        let example = |(at, index): (usize, &u32)| match group.items.get(at) {
            Some(item) if group.items.len() == group.indexes.len() => format!("{index} {item:?}"),
            _ => index.to_string(),
        };
        let examples: Vec<String> = group.indexes.iter().enumerate().map(example).collect();
        let more = if group.count as usize > examples.len() { ", ..." } else { "" };
        text += &plain(&format!("  {} failed with {}{code}: {}{more}", group.count, group.reason, examples.join(", ")));
        text.extend(group.last_words.lines().map(|line| format!("\n    | {}", plain(line))));
        text.push('\n');
    }
    text
}
