//! The loop of one term as leader. It alone owns the state: a batch of observations and replies makes a pass.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::info;

use super::accounting::{learned, ledger};
use super::devices::DeviceChange;
use super::executor::Executor;
use super::metrics::Metrics;
use super::quotes::Inquiry;
use super::replies::Reply;
use super::state::{Observation, State};
use super::step::Step;
use super::watches::Watches;
use super::{CONTROL, Options};
use crate::api::devices::ResourceClaim;
use crate::api::plain_job::PlainJob;
use crate::planner::{HOUR, Millis};
use crate::policy::{Decision, Policy, Settings, Snapshot};

/// Passes rest this long, or as long as they took, so that a burst of events makes one pass.
const LEAST_REST: Duration = Duration::from_millis(15);
const MOST_REST: Duration = Duration::from_millis(100);
/// With nothing to run, the comings and goings of pods and nodes make a pass only this often.
const IDLE_REST: Duration = Duration::from_secs(1);
/// A quote waits this long for admission to answer for jobs that have just come, so that it counts their tasks.
const QUOTE_GRACE: Duration = Duration::from_secs(2);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

/// It says how soon a pass must follow. The most pressing is last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum News {
    None,
    /// Pods and nodes have come, gone or changed.
    Churn,
    /// Among many jobs it waits a moment, so that one pass takes in more of it.
    Ordinary,
    /// A core has come free, or money or a person waits.
    Urgent,
}

impl News {
    fn of_observation(observation: &Observation) -> Self {
        match observation {
            Observation::Pod(_) | Observation::Node(_) => Self::Churn,
            Observation::Control(_) => Self::Urgent,
            _ => Self::Ordinary,
        }
    }

    fn of_reply(reply: &Reply) -> Self {
        if matches!(reply, Reply::Vm(..) | Reply::Cloud(..)) { Self::Urgent } else { Self::Ordinary }
    }
}

fn span(time: Millis) -> Duration {
    Duration::from_millis(time.clamp(0, HOUR) as u64)
}

/// The loop gets the time of day here. Its waits are tokio's, whose clock a test can step.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: fn() -> Millis,
    /// A stepped clock stands still during a plan. Plans are then made in place, since a thread would race the calls.
    pub is_stepped: bool,
}

impl Clock {
    pub const REAL: Self = Self { now: || jiff::Timestamp::now().as_millisecond(), is_stepped: false };
}

pub struct Controller {
    clock: Clock,
    state: State,
    watches: Watches,
    executor: Arc<Executor>,
    calls: JoinSet<Option<Reply>>,
    metrics: Arc<Metrics>,
    settings: Settings,
    takes_plain_jobs: bool,
    /// There is none while it is deciding, and before its first decision.
    policy: Option<Policy>,
    inquiries: Option<mpsc::Receiver<Inquiry>>,
    /// This one is answered after a pass.
    inquiry: Option<Inquiry>,
}

impl Controller {
    pub fn new(
        client: kube::Client,
        options: &Options,
        executor: Arc<Executor>,
        metrics: Arc<Metrics>,
        clock: Clock,
    ) -> Self {
        Self {
            clock,
            state: State::new(options),
            watches: Watches::new(client, &options.namespace, clock.now),
            executor,
            calls: JoinSet::new(),
            metrics,
            settings: options.settings,
            takes_plain_jobs: options.plain_jobs,
            policy: None,
            inquiries: None,
            inquiry: None,
        }
    }

    pub fn with_inquiries(self, inquiries: mpsc::Receiver<Inquiry>) -> Self {
        Self { inquiries: Some(inquiries), ..self }
    }

    pub async fn run(&mut self, shutdown: &mut Pin<&mut impl Future<Output = ()>>) -> anyhow::Result<()> {
        tokio::select! {
            outcome = self.lead() => return outcome,
            () = shutdown => info!("shutting down"),
        }
        // Nothing is lost without this. It only spares the next leader some half-made pods.
        let _ = timeout(SHUTDOWN_GRACE, async { while self.calls.join_next().await.is_some() {} }).await;
        Ok(())
    }

    fn now(&self) -> Millis {
        (self.clock.now)()
    }

    fn step(&self) -> Step {
        Step::new(self.now(), fastrand::u64(..))
    }

    async fn lead(&mut self) -> anyhow::Result<()> {
        self.list_all().await?;
        self.state.begin(self.now())?;
        self.metrics.set_ready(true);
        loop {
            let begun = Instant::now();
            let wake_at = self.pass().await?;
            let ended = Instant::now();
            let rested = ended + (ended - begun).clamp(LEAST_REST, MOST_REST);
            let mut due = rested.max(ended + span(wake_at - self.now()));
            let patience = span(self.state.patience());
            while Instant::now() < due {
                let wanted = match self.absorb(sleep_until(due)).await? {
                    News::None => due,
                    News::Churn if self.state.is_idle() => rested + IDLE_REST,
                    News::Churn | News::Ordinary => ended + patience,
                    News::Urgent => rested,
                };
                due = wanted.clamp(rested, due);
            }
        }
    }

    /// It returns when the next is due.
    async fn pass(&mut self) -> anyhow::Result<Millis> {
        let mut step = self.step();
        self.state.review(&mut step)?;
        self.execute(&mut step);
        if let Some(snapshot) = self.state.snapshot(&mut step) {
            let (snapshot, decision) = self.decide(snapshot, step.now).await?;
            self.state.act(decision, &mut step);
            self.execute(&mut step);
            self.state.write(&snapshot, &mut step);
            self.execute(&mut step);
        }
        self.lend_scene(&mut step);
        Ok(step.wake_at)
    }

    fn lend_scene(&mut self, step: &mut Step) {
        let is_due = |inquiry: &mut Inquiry| self.state.knows_all_work() || inquiry.made.elapsed() >= QUOTE_GRACE;
        if let Some(Inquiry { namespace, about, reply, .. }) = self.inquiry.take_if(is_due) {
            let (begun, scene) = (Instant::now(), self.state.scene(&namespace, about, step.now));
            let _ = reply.send((scene, begun.elapsed()));
        } else if self.inquiry.is_some() {
            step.wake_by(step.now + QUOTE_GRACE.as_millis() as Millis);
        }
    }

    /// It runs on a blocking thread, since a plan can take seconds.
    async fn decide(&mut self, snapshot: Snapshot, now: Millis) -> anyhow::Result<(Snapshot, Decision)> {
        let (mut policy, begun) =
            (self.policy.take().unwrap_or_else(|| Policy::new(self.settings).with_fresh_outlooks()), Instant::now());
        let decide = move || {
            let decision = policy.decide(&snapshot, now);
            (policy, snapshot, decision)
        };
        let (policy, snapshot, decision) =
            if self.clock.is_stepped { decide() } else { tokio::task::spawn_blocking(decide).await? };
        self.policy = Some(policy);
        if decision.outlooks.is_some() {
            self.metrics.time_plan(begun.elapsed());
        }
        Ok((snapshot, decision))
    }

    fn execute(&mut self, step: &mut Step) {
        step.effects.drain(..).for_each(|effect| self.executor.start(effect, &mut self.calls));
    }

    /// Each term lists afresh, so it never acts on a cache that is older than the last leader's writes.
    async fn list_all(&mut self) -> anyhow::Result<()> {
        self.watches.all(Observation::Job);
        self.watches.all(Observation::Node);
        self.watches.all(Observation::VmType);
        self.watches.all_if_installed(Observation::Budget);
        self.watches.all(Observation::Namespace);
        self.watches.all(Observation::DaemonSet);
        self.watches.all(Observation::Quota);
        self.watches.all(Observation::Claim);
        self.watches.all(Observation::Volume);
        self.watches.all(Observation::StorageClass);
        self.watches.if_allowed(|change| Observation::Devices(Box::new(DeviceChange::Class(*change))), |_| true);
        self.watches.if_allowed(|change| Observation::Devices(Box::new(DeviceChange::Slice(*change))), |_| true);
        self.watches.if_allowed(
            |change| Observation::Devices(Box::new(DeviceChange::Claim(*change))),
            ResourceClaim::is_written_by_a_user,
        );
        self.watches.config_map(CONTROL, Observation::Control);
        self.watches.config_map(ledger::NAME, Observation::Ledger);
        self.watches.config_map_if_allowed(learned::NAME, Observation::Learned);
        if !self.takes_plain_jobs {
            self.watches.if_allowed(Observation::JobRecord, |record| record.spec.run.is_some());
        } else {
            self.watches.if_allowed(Observation::JobRecord, |_| true);
            self.await_lists().await?;
            self.watches.if_allowed(Observation::PlainJob, PlainJob::concerns_us);
        }
        self.await_lists().await?;
        // These are understood only with their jobs and types.
        self.watches.all(Observation::Vm);
        self.watches.all(Observation::Pod);
        self.await_lists().await
    }

    async fn await_lists(&mut self) -> anyhow::Result<()> {
        while !self.watches.have_listed() {
            self.absorb(std::future::pending()).await?;
        }
        Ok(())
    }

    /// It waits for news, or for `patience` to end, and takes in all that has come.
    async fn absorb(&mut self, patience: impl Future<Output = ()>) -> anyhow::Result<News> {
        let (mut observations, mut replies) = (Vec::new(), Vec::new());
        tokio::select! {
            // In a fixed order, so that a seeded run repeats. Replies cannot starve, since all are taken below.
            biased;
            arrived = self.watches.receive() => observations = arrived,
            Some(finished) = self.calls.join_next() => replies.extend(finished?),
            Some(inquiry) = async { self.inquiries.as_mut()?.recv().await } => self.inquiry = Some(inquiry),
            () = patience => {}
        }
        while let Some(finished) = self.calls.try_join_next() {
            replies.extend(finished?);
        }
        let asked = self.inquiry.is_some().then_some(News::Urgent);
        let news = observations.iter().map(|(_, seen)| News::of_observation(seen));
        let news = news.chain(replies.iter().map(News::of_reply)).chain(asked).max().unwrap_or(News::None);
        let mut step = self.step();
        for (arrived, observation) in observations {
            // It may have waited through a long pass, which must not count as a task's run time.
            step.now = arrived;
            self.state.observe(observation, &mut step);
        }
        step.now = self.now();
        replies.into_iter().for_each(|reply| self.state.take_reply(reply, &mut step));
        self.execute(&mut step);
        Ok(if step.wake_at <= step.now { News::Urgent } else { news })
    }
}
