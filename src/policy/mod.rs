//! What to start, rent and release now. As pure as the planner: the controller and the simulator both drive it.

mod assumptions;
mod borrowing;
mod budget_name;
mod budgets;
mod deadlines;
mod dispatch;
mod experience;
mod forecast;
mod groups;
mod hope;
mod hosts;
mod input;
mod job;
mod launch;
mod lengths;
mod live_quote;
mod market;
mod other_resources;
mod outlook;
mod payers;
mod planned;
mod preemption;
mod projection;
mod proof;
mod queue;
mod quote;
mod replan;
mod risk;
mod rooms;
mod runs;
mod runtimes;
mod shares;
mod shortfall;
mod situation;
mod snapshot;
mod steps;
mod targets;
mod timers;
mod tuning;
mod vms;
mod wait;
mod waiting;

use std::collections::{BTreeMap, BTreeSet};

pub use budget_name::BudgetName;
pub use budgets::settle;
pub use deadlines::{Choice, Choices, deadlines};
pub use experience::{Experience, ExtraStartup};
pub use forecast::Forecast;
pub use groups::Groups;
pub use hope::{Judge, judge, judge_again};
pub use hosts::{Host, JobId, Offer, Payers, Run, Vm};
pub use job::{Hope, Job, Placement, TaskSet};
pub use live_quote::{LiveQuote, Quoted, quote_beside};
pub use outlook::{Outlook, Runtime};
pub use preemption::{Preemption, Saving, time_to_stop};
pub use quote::{Quote, quote};
pub use risk::{Risk, rounded_up};
pub use runs::{Bounds, Classes, MOST_PER_POD, PerPod};
pub use runtimes::{Basis, Histogram, History, Workload, error_of};
pub use snapshot::{Applying, News, RentBudget, RentBudgets, Snapshot};
pub use tuning::MOST_STOPS;
pub use wait::{Wait, WaitCause};
pub use waiting::Waiting;

use crate::planner::{Algorithm, Millis, Purpose};
pub use crate::planner::{Domain, HostId, Limit, Scope};
use assumptions::Assumptions;
use budgets::Budgets;
use dispatch::Dispatcher;
use forecast::Forecasts;
use queue::Queue;
use rooms::Rooms;
use shares::Shares;
use situation::Situation;
use steps::Steps;
use timers::Timers;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub algorithm: Algorithm,
    /// The share of missed deadlines that margins aim for. With none, estimates are trusted.
    pub risk: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Start one waiting task of the group.
    Start { job: JobId, group: usize, host: HostId },
    /// Rent a VM, to be known as `host`, and commit to it until `until`.
    Launch { host: HostId, vm_type: usize, until: Millis, payers: Payers },
    /// Settle a VM's bill so far, and commit to it until `until`.
    Hold { host: HostId, until: Millis, payers: Payers },
    /// Stop the job's tasks on a VM. They wait again, at no cost to their retries.
    Evict { host: HostId, job: JobId, cause: Eviction },
    /// Stop a task on an own node, to make room for another job.
    Preempt(Preemption),
    /// Give a VM back. It is idle, but for tasks evicted in the same decision.
    Release { host: HostId },
}

/// Why a VM is taken from running tasks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Eviction {
    /// It has reached its `maxLifetime`.
    Lifetime,
    Cap,
    Drain,
}

#[derive(Debug, Default)]
pub struct Decision {
    pub actions: Vec<Action>,
    /// Ask again by then, even if nothing has changed.
    pub wake_at: Millis,
    /// How every job stands, whenever a new plan was made.
    pub outlooks: Option<BTreeMap<JobId, Outlook>>,
}

/// Remembers only its last plan, and what namespaces have lent each other. A new policy can take over at any moment.
pub struct Policy {
    settings: Settings,
    outlooks: Outlooks,
    forecasts: Forecasts,
    standing: Option<Standing>,
    memory: replan::Memory,
    shares: Shares,
    steps: Steps,
    /// The last decision stopped tasks and did nothing else, so the next must go on with what there is.
    has_preempted: bool,
    /// As the last snapshot had them.
    rent_budgets: RentBudgets,
}

/// When a policy says how jobs stand.
#[derive(Clone, Copy, PartialEq)]
enum Outlooks {
    Never,
    WithPlans,
    Fresh,
}

/// The last plan, and all that is kept up to date while it stands.
struct Standing {
    queue: Queue,
    assumptions: Assumptions,
    rooms: Rooms,
    /// When each VM must next be held or released.
    renewals: Timers,
    /// The hosts that the last decision knew.
    hosts: BTreeMap<HostId, ()>,
    has_caps: bool,
}

impl Policy {
    pub fn new(settings: Settings) -> Self {
        let (forecasts, shares, rent_budgets) = (Forecasts::new(&settings), Shares::default(), RentBudgets::default());
        Self {
            settings,
            outlooks: Outlooks::WithPlans,
            forecasts,
            standing: None,
            memory: Default::default(),
            shares,
            steps: Steps::default(),
            has_preempted: false,
            rent_budgets,
        }
    }

    /// For a driver that shows no one how jobs stand.
    pub fn without_outlooks(self) -> Self {
        Self { outlooks: Outlooks::Never, ..self }
    }

    /// For a driver that shows outlooks all the time, which is worth a few more plans.
    pub fn with_fresh_outlooks(self) -> Self {
        Self { outlooks: Outlooks::Fresh, ..self }
    }

    /// The caller must show the actions' effects in its next snapshot, or their failure.
    pub fn decide(&mut self, given: &Snapshot, now: Millis) -> Decision {
        let (mut decision, mut news, mut arranged) =
            (Decision::default(), given.news.as_ref(), self.steps.arrange(given));
        let mut standing = match self.standing.take().map(|standing| self.check(standing, &arranged, now)) {
            Some(standing) if standing.assumptions.expiry(&standing.queue) > now => standing,
            spent => {
                news = None;
                let news_from = spent.map_or(Millis::MIN, |spent| spent.assumptions.next_news_from(now));
                self.forecasts.update(given, now);
                self.steps = Steps::new(given, &self.forecasts, now);
                arranged = self.steps.arrange(given);
                let Some(standing) = self.plan(&arranged, (now, news_from), &mut decision) else {
                    return Decision { wake_at: now + 1, ..decision };
                };
                decision.outlooks.iter_mut().for_each(|outlooks| self.steps.amend(given, outlooks, now));
                standing
            }
        };
        let snapshot = &*arranged;
        let Standing { queue, assumptions, rooms, renewals, hosts, has_caps } = &mut standing;
        let changed = snapshot::changed(news.map(|news| &news.hosts), &snapshot.hosts, hosts);
        for id in &changed {
            _ = if snapshot.hosts.contains_key(id) { hosts.insert(*id, ()) } else { hosts.remove(id) };
            assumptions.watch(snapshot, *id, &self.forecasts);
        }
        rooms.update(snapshot, queue, &changed);
        *has_caps |= match news {
            Some(news) => news.jobs.iter().filter_map(|id| snapshot.jobs.get(id)).any(|job| job.max_cost.is_some()),
            None => !snapshot.budgets.all.is_empty() || snapshot.jobs.values().any(|job| job.max_cost.is_some()),
        };
        let mut budgets = if *has_caps { Budgets::new(snapshot) } else { Budgets::default() };
        for action in &decision.actions {
            if let Action::Launch { vm_type, until, payers, .. } = action {
                budgets.commit(payers, snapshot.offers[*vm_type].terms.billing.cost(now, *until));
            }
        }
        let dispatcher = Dispatcher::new(snapshot, &self.forecasts, (queue, rooms, assumptions), now);
        let mut done = dispatcher.dispatch(&changed, &budgets);
        self.shares.note_fillers(snapshot, &done.fillers);

        let keeper = vms::Keeper { snapshot, forecasts: &self.forecasts, queue, teams: &self.shares, now };
        let vms: BTreeSet<HostId> = renewals.due(now).chain(changed).chain(std::mem::take(&mut done.touched)).collect();
        vms.into_iter().for_each(|id| renewals.set(id, keeper.review(id, &mut budgets, &mut done)));
        if done.actions.iter().any(|action| matches!(action, Action::Evict { .. })) {
            assumptions.spoil();
        }
        decision.actions.append(&mut done.actions);
        if self.shares.is_due() || news.is_none() {
            self.shares.advance(now);
            self.shares.observe(snapshot, &decision.actions);
        }
        decision.wake_at = renewals.next().min(assumptions.expiry(queue)).max(now + 1);
        self.standing = Some(standing);
        decision
    }

    fn check(&mut self, mut standing: Standing, snapshot: &Snapshot, now: Millis) -> Standing {
        if snapshot.news.is_none() {
            let earlier = std::mem::replace(&mut self.rent_budgets, snapshot.budgets.clone());
            if !snapshot.budgets.follow_from(&earlier, snapshot.jobs.keys().copied()) {
                standing.assumptions.spoil();
            }
        }
        standing.assumptions.check(snapshot, &standing.queue, &self.forecasts, now);
        standing
    }

    /// No plan stands if tasks are to be stopped first.
    fn plan(
        &mut self,
        snapshot: &Snapshot,
        (now, news_from): (Millis, Millis),
        decision: &mut Decision,
    ) -> Option<Standing> {
        self.rent_budgets = snapshot.budgets.clone();
        self.shares.advance(now);
        self.shares.divide(snapshot);
        let budgets = Budgets::new(snapshot);
        let situation = Situation::new(snapshot, &self.settings, &budgets, &self.forecasts, Purpose::Rolling, now);
        let planned = replan::replan(&situation, &self.shares, &mut self.memory);
        if !std::mem::take(&mut self.has_preempted)
            && let Some((stops, _)) = preemption::make_room(&situation, &self.shares, &self.memory, &planned)
        {
            (decision.actions, self.has_preempted) = (stops.into_iter().map(Action::Preempt).collect(), true);
            return None;
        }
        decision.outlooks = (self.outlooks != Outlooks::Never).then(|| outlook::of(&situation, &self.shares, &planned));
        self.shares.note_within(snapshot, &planned.within_share);
        let pace = (assumptions::rests(snapshot, &planned).0, self.forecasts.is_exact());
        let mut launched = launch::launch(snapshot, &planned, &self.shares, pace);
        decision.actions.append(&mut launched.actions);
        let mut assumptions = Assumptions::new(&situation, &planned, &launched, news_from);
        if let Some(outlooks) = decision.outlooks.as_ref().filter(|_| self.outlooks == Outlooks::Fresh) {
            assumptions.keep_fresh(snapshot, outlooks);
        }
        Some(Standing {
            assumptions,
            rooms: Rooms::new(&planned.input.problem),
            queue: Queue::new(&situation, planned, &launched.ids),
            renewals: Timers::default(),
            hosts: BTreeMap::new(),
            has_caps: false,
        })
    }
}
