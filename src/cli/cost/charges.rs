//! What each known job has been charged, by its status while it exists and by its row in the store.

use std::collections::HashMap;

use jiff::Timestamp;
use k8s_openapi::api::batch::v1::Job;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::api::job::JobStatus;
use crate::api::selectors::Labels;
use crate::cli::connection::ask;
use crate::cli::jobs::{self, Listed};
use crate::cli::reader::{Reader, Unavailable};
use crate::controller::savings::Used;
use crate::month;
use crate::store::JobKey;
use crate::store::row::{Rent, Row, Story};

pub struct Charge<'a> {
    pub namespace: &'a str,
    pub job: &'a str,
    pub labels: &'a Labels,
    /// Only a row says these, unless the job's whole life lies in one month.
    pub month: Option<&'a str>,
    pub vm_type: Option<&'a str>,
    pub cost: f64,
    /// A job that has ended has this on one charge, of no cost, in the month of its end.
    pub used: Option<Used>,
}

/// `cost` is the job's whole bill, of which `rent` explains some or all.
fn split(
    job: &JobKey,
    labels: &Labels,
    finish: Option<Timestamp>,
    cost: f64,
    rent: &[Rent],
    used: Option<Used>,
    take: &mut impl FnMut(Charge),
) {
    let charge = |month, vm_type, cost| Charge {
        namespace: &job.namespace,
        job: &job.name,
        labels,
        month,
        vm_type,
        cost,
        used: None,
    };
    rent.iter().for_each(|rent| take(charge(Some(&rent.month), Some(&rent.vm_type), rent.cost)));
    let [first, last] =
        [job.created, finish.unwrap_or_else(Timestamp::now)].map(|time| month::name(time.as_millisecond()));
    let rest = cost - rent.iter().map(|rent| rent.cost).sum::<f64>();
    if rent.is_empty() || rest > 1e-9 {
        take(charge((first == last).then_some(&first), None, rest));
    }
    if used.is_some() {
        take(Charge { used, ..charge(Some(&last), None, 0.0) });
    }
}

fn used_by(status: &JobStatus) -> Option<Used> {
    status.record.as_ref()?.usage.as_ref().filter(|usage| usage.closed.is_some()).map(Used::from)
}

fn used_in(story: &Story) -> Option<Used> {
    let kept = story.outcome?.kept_deadline(story.deadline.is_some());
    Some(Used {
        jobs: 1,
        own_core_hours: story.own_core_hours,
        rented_core_hours: story.rented_core_hours,
        kept: (kept == Some(true)).into(),
        missed: (kept == Some(false)).into(),
        rent_at_once: story.rent_at_once.unwrap_or(0.0),
    })
}

/// A `JobRecord` does not have its Job's labels.
async fn add_labels_of_plain_jobs(
    client: &Client,
    namespace: Option<&str>,
    jobs: &mut HashMap<String, Listed>,
) -> anyhow::Result<()> {
    if jobs.values().any(|job| job.kind == "Job") {
        let api: Api<Job> =
            namespace.map_or_else(|| Api::all(client.clone()), |name| Api::namespaced(client.clone(), name));
        for plain in ask("list jobs", api.list_metadata(&ListParams::default())).await? {
            jobs.entry(plain.uid().unwrap_or_default()).and_modify(|job| job.labels = plain.labels().clone());
        }
    }
    Ok(())
}

/// It gives each charge, or at least those of the month. It returns why the rows could not be read, if so.
pub async fn read(
    client: &Client,
    namespace: Option<&str>,
    month: Option<&str>,
    needs_labels: bool,
    needs_usage: bool,
    mut take: impl FnMut(Charge),
) -> anyhow::Result<Option<Unavailable>> {
    let mut live: HashMap<String, Listed> =
        jobs::all(client, namespace).await?.into_iter().map(|job| (job.uid.clone(), job)).collect();
    if needs_labels {
        add_labels_of_plain_jobs(client, namespace, &mut live).await?;
    }
    let mut has_begun = false;
    let take_row = |row: Row| {
        has_begun = true;
        match live.remove(&row.job.uid) {
            Some(job) => split(
                &row.job,
                &job.labels,
                job.status.finish_time,
                row.cost().max(job.status.cost),
                &row.rent,
                used_by(&job.status).filter(|_| needs_usage),
                &mut take,
            ),
            // The free jobs of all time would bury the others.
            None if row.cost() > 0.0 || needs_usage => {
                let used = used_in(&row.story).filter(|_| needs_usage);
                split(&row.job, &row.story.labels, row.story.finish, row.cost(), &row.rent, used, &mut take)
            }
            None => {}
        }
        Ok(())
    };
    let no_rows = match Reader::open(client, namespace).await {
        Ok(mut reader) => {
            let read =
                reader.rows(None, month.and_then(|month| format!("{month}-01T00:00Z").parse().ok()), take_row).await;
            reader.close().await;
            match read {
                Err(error) if has_begun => return Err(error),
                read => read.err().map(|error| Unavailable::Failed(format!("{error:#}"))),
            }
        }
        Err(cause) => Some(cause),
    };
    for Listed { namespace, name, uid, created, labels, status, .. } in live.into_values() {
        let used = used_by(&status).filter(|_| needs_usage);
        split(
            &JobKey { namespace, name, created, uid },
            &labels,
            status.finish_time,
            status.cost,
            &[],
            used,
            &mut take,
        );
    }
    Ok(no_rows)
}
