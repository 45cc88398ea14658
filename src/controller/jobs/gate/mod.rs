//! Whether a job may start pods and rent: what admission says, what blocks its pods, and what they have proven.

mod admission;
mod arrival;
mod avoided;
mod blame;
mod blockers;
mod proof;
mod refusals;

pub use avoided::{Avoided, Exclusions};
pub use blame::{Blame, Culprit, Incident, Site};
pub use blockers::{Blocker, REFUSED};
pub use proof::{LONG_STALL, LONGEST_MOMENT, Proof, STALL, START_GRACE, Stall};
pub use refusals::Refusals;

use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};
use admission::{Admission, Outage};
use arrival::Arrival;
use blockers::{Blockers, QUOTA};

/// A kubelet may turn a pod down by chance. So many in a row, with none run between, mean that all would.
const TELLING_REJECTIONS: u32 = 3;

/// The gate may know this much of a job's tasks and pods.
pub trait Work {
    fn group_of(&self, task: u32) -> usize;

    /// It returns some task of the wanted groups that has yet to run.
    fn any_unstarted(&self, is_wanted: impl Fn(usize) -> bool) -> Option<u32>;

    /// A pod that was decided on by then is still being created.
    fn is_creating(&self, decided_by: Millis) -> bool;

    fn has_created_pod(&self) -> bool;

    /// So many live pods have been sent on to their nodes.
    fn admitted_pods(&self) -> u32;

    fn has_spent(&self) -> bool;
}

/// A pod, or a dry run of one, was not accepted.
#[derive(Clone, Copy)]
pub struct Denial<'a> {
    pub cause: Cause,
    pub message: &'a str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    /// The plan keeps within this quota, whose count may only lag.
    KnownQuota,
    OtherQuota,
    /// Validation, a policy or a webhook said no.
    Rule,
    /// A webhook did not answer, which holds up every pod and may end at any moment.
    Outage,
    /// The call failed, which says nothing of the pod.
    Error,
}

#[derive(Default)]
pub struct Gate {
    admission: Admission,
    refusals: Refusals,
    arrival: Arrival,
    blockers: Blockers,
    avoided: Avoided,
    blame: Blame,
    proof: Proof,
    rejections_in_a_row: u32,
}

impl Gate {
    /// Without the earlier blocker, each restart would rent again for an image that cannot be pulled.
    pub fn resume(blocker: Option<Blocker>, refusals: Refusals) -> Self {
        Self { blockers: Blockers::resume(blocker), refusals, ..Self::default() }
    }

    pub fn blocker(&self) -> Option<&Blocker> {
        self.blockers.current()
    }

    /// This blocker holds, or has yet to be shown to be gone.
    pub fn unresolved_blocker(&self) -> Option<&Blocker> {
        self.blocker().or(self.blockers.on_trial())
    }

    pub fn outage(&self) -> Option<&Outage> {
        self.admission.outage()
    }

    /// While there is such a bound, the job uses no VM.
    pub fn most_pods(&self) -> Option<u32> {
        let by_outage = self.outage().filter(|outage| outage.is_long).map(|_| 0);
        by_outage.or(self.blocker().map(|blocker| blocker.most_pods)).or(self.proof.fails_dearly().then_some(u32::MAX))
    }

    /// The job may use the VMs that there are, but gets no more for now.
    pub fn holds_up_launches(&self) -> bool {
        self.proof.is_awaited() || self.outage().is_some()
    }

    pub fn refusals(&self) -> &Refusals {
        &self.refusals
    }

    pub fn proof(&self) -> &Proof {
        &self.proof
    }

    pub fn proof_mut(&mut self) -> &mut Proof {
        &mut self.proof
    }

    pub fn avoided(&self) -> &Avoided {
        &self.avoided
    }

    pub fn avoided_mut(&mut self) -> &mut Avoided {
        &mut self.avoided
    }

    pub fn exclusions(&self) -> Exclusions {
        Exclusions { is_on_trial: self.blockers.on_trial().is_some(), ..self.avoided.exclusions() }
    }

    /// Admission has had its say, so the size of a task is known, or the reason why there is none.
    pub fn has_answer(&self) -> bool {
        (self.admission.has_accepted() && self.refusals.are_all_asked())
            || self.blocker().is_some()
            || self.outage().is_some()
    }

    pub fn was_admitted_since(&self, time: Millis) -> bool {
        self.admission.has_accepted_since(time)
    }

    pub fn may_be_planned(&self) -> bool {
        self.arrival.has_turn() && self.has_answer()
    }

    /// The job is new, and less urgent ones that came with it wait for admission's answer.
    pub fn is_awaited(&mut self, step: &mut Step) -> bool {
        !self.has_answer() && self.arrival.is_recent(step)
    }

    /// `is_behind` says that a more urgent job is awaited.
    pub fn take_turn(&mut self, is_behind: bool, step: &mut Step) {
        if self.has_answer() {
            self.arrival.take_turn(is_behind, step);
        }
    }

    /// A VM is rented only on an answer that is newer than the decision to rent it.
    pub fn ask_again(&mut self, now: Millis) {
        self.admission.want_after(now);
    }

    /// The plan takes the pods' new size from admission's next answer.
    pub fn note_resized(&mut self, now: Millis) {
        self.admission.forget_answers(now);
    }

    /// The job has other tasks now, or another template.
    pub fn note_reshaped(&mut self, now: Millis) {
        self.admission.forget_task();
        self.blockers.forget_task();
        self.note_resized(now);
    }

    /// Groups have been added.
    pub fn note_groups(&mut self, refusals: Refusals) {
        self.refusals.grow_to(refusals);
    }

    /// An edit is the user's way of asking for another try.
    pub fn forgive(&mut self) {
        self.blockers.forgive();
        self.avoided.forgive_all();
        self.blame = Blame::default();
        self.proof.forgive();
    }

    pub fn forgive_type(&mut self, vm_type: &str) {
        self.avoided.forgive_type(vm_type);
        self.blame.forgive_type(vm_type);
    }

    pub fn blame(&mut self, site: Site, incident: Incident, now: Millis) -> Culprit {
        if let Incident::Failed { took, .. } = incident {
            self.proof.note_failure(site.node, site.vm_type.is_some(), took);
        }
        self.blame.judge(site, incident, &mut self.avoided, now)
    }

    pub fn doubts(&self) -> &Blame {
        &self.blame
    }

    /// A pod that was decided on at `started` has succeeded, or has `lasted` so long and runs on.
    pub fn note_sound(&mut self, site: Site, started: Millis, lasted: Option<Millis>) {
        self.blame.note_sound(site, started, lasted, &mut self.avoided);
    }

    /// It returns the nodes that have just been shown to be bad.
    pub fn review_blame(
        &mut self,
        exists: impl Fn(&str) -> bool,
        has_elsewhere: bool,
        works: bool,
        now: Millis,
    ) -> Vec<String> {
        self.blame.retain(exists);
        let may_rent_another = works || self.proof.lacks_second_opinion();
        self.blame.review(has_elsewhere, may_rent_another, works, &mut self.avoided, now)
    }

    fn wants_answer(&self) -> bool {
        !self.admission.has_accepted_since(self.admission.wanted_after())
            || self.blocker().is_some_and(Blocker::is_at_admission)
            || self.outage().is_some()
    }

    /// It returns the task to make a dry run of now. That shows a pod's admitted size, or why it would be refused,
    /// before a core or money is set aside.
    pub fn begin_dry_run(&mut self, work: &impl Work, is_stopped: bool, step: &mut Step) -> Option<u32> {
        let is_wanted = self.wants_answer() || self.refusals.is_question_due(step);
        // A dry run would not count the pods that are still being created against a quota.
        if is_stopped || !is_wanted || work.is_creating(self.admission.wanted_after()) || !self.admission.may_ask(step)
        {
            return None;
        }
        let task = self.task_to_ask_about(work);
        match task {
            Some(task) => self.admission.note_asked(task, step.now),
            None => self.note_admitted(step.now),
        }
        task
    }

    fn task_to_ask_about(&mut self, work: &impl Work) -> Option<u32> {
        loop {
            if self.refusals.are_all_asked()
                && self.wants_answer()
                && let Some(task) = self.blocker().and_then(|blocker| blocker.task).or_else(|| self.any_open(work))
            {
                return Some(task);
            }
            let variant = self.refusals.next_to_ask()?;
            match work.any_unstarted(|group| self.refusals.variant_of(group) == variant) {
                Some(task) => return Some(task),
                None => self.refusals.clear(variant),
            }
        }
    }

    fn any_open(&self, work: &impl Work) -> Option<u32> {
        work.any_unstarted(|group| !self.refusals.is_refused(group))
    }

    fn note_admitted(&mut self, sent: Millis) {
        self.admission.note_accepted(sent);
        self.admission.end_outage(sent);
        self.blockers.note_admitted(sent);
    }

    pub fn note_dry_run(&mut self, denial: Option<Denial>, work: &impl Work, step: &mut Step) {
        let Some((task, sent)) = self.admission.take_question() else { return };
        if denial.is_none_or(|denial| !matches!(denial.cause, Cause::Outage | Cause::Error)) {
            self.admission.end_outage(sent);
        }
        match denial {
            Some(Denial { cause: Cause::Outage, message }) => {
                let pause = self.admission.note_outage(message, step.now);
                return self.admission.ask_again_from(step.now + pause);
            }
            None => self.admission.end_quota_lag(),
            // Quotas come last in admission, so all else has passed.
            Some(Denial { cause: Cause::KnownQuota, .. }) if !self.admission.is_quota_at_odds() => {}
            Some(Denial { cause: Cause::Error, .. }) => return self.admission.back_off(step),
            Some(denial) => {
                self.note_refusal(denial, task, work, step.now);
                // With only refused groups left to ask about, asking again at once would spin.
                let has_others = self.blocker().is_none() && self.any_open(work).is_some();
                return if has_others { self.admission.ask_again_from(0) } else { self.admission.back_off(step) };
            }
        }
        self.refusals.clear(work.group_of(task));
        self.note_admitted(sent);
        self.admission.ask_again_from(if self.blocker().is_some() { sent + 2 * SECOND } else { 0 });
    }

    pub fn note_pod_created(&mut self) {
        self.admission.end_quota_lag();
    }

    /// A real pod was not created. It says whether that stands, or the pod is worth another try in a moment.
    pub fn note_pod_denied(&mut self, denial: Denial, task: u32, work: &impl Work, now: Millis) -> bool {
        if denial.cause == Cause::Outage {
            self.admission.note_outage(denial.message, now);
            return true;
        }
        if denial.cause == Cause::KnownQuota {
            self.admission.note_quota_lag(now);
        }
        let is_lag = denial.cause == Cause::KnownQuota && !self.admission.is_quota_at_odds();
        let stands = !is_lag && denial.cause != Cause::Error;
        if stands {
            self.note_refusal(denial, task, work, now);
        }
        stands
    }

    /// A pin that is refused passes the dry run, so only a pause keeps this from spinning.
    pub fn note_pin_refused(&mut self, denial: Denial, task: u32, work: &impl Work, now: Millis) {
        let pause = if denial.cause == Cause::Outage {
            self.admission.note_outage(denial.message, now)
        } else {
            self.block_for(denial, Some(task), work, now);
            10 * SECOND
        };
        self.admission.pause_until(now + pause);
    }

    /// A refusal holds up the whole job only if none of its other groups is left to try.
    fn note_refusal(&mut self, denial: Denial, task: u32, work: &impl Work, now: Millis) {
        if denial.cause != Cause::Rule || !self.refusals.refuse(work.group_of(task), denial.message, now) {
            return self.block_for(denial, Some(task), work, now);
        }
        let is_hopeful = self.admission.has_accepted() || !self.refusals.are_all_asked();
        if !is_hopeful || (self.any_open(work).is_none() && !work.has_created_pod()) {
            self.block_for(denial, None, work, now);
        }
    }

    fn block_for(&mut self, denial: Denial, task: Option<u32>, work: &impl Work, since: Millis) {
        let (reason, message) = (if denial.cause == Cause::Rule { REFUSED } else { QUOTA }, denial.message.into());
        self.block(Blocker { reason, message, task, most_pods: work.admitted_pods(), since }, work.has_spent());
    }

    pub fn block(&mut self, blocker: Blocker, has_spent: bool) {
        self.blockers.block(blocker, has_spent);
    }

    /// A kubelet has turned a pod down. The blocker takes hold if that keeps happening.
    pub fn note_rejection(&mut self, site: Site, blocker: Blocker, has_spent: bool) {
        self.blame(site, Incident::NotStarted { others_start: false }, blocker.since);
        self.rejections_in_a_row += 1;
        if self.rejections_in_a_row >= TELLING_REJECTIONS {
            self.block(blocker, has_spent);
        }
    }

    pub fn note_pod_ran(&mut self, node: &str, is_on_vm: bool, now: Millis) {
        self.rejections_in_a_row = 0;
        self.proof.note_start(is_on_vm, now);
        self.avoided.note_pod_ran(node, is_on_vm);
        self.note_cause_gone();
    }

    pub fn note_cause_gone(&mut self) {
        self.blockers.note_cause_gone();
    }

    /// It ends what has lasted long enough. A blocker lasts while a pod is left that could show its cause to be gone.
    pub fn expire(&mut self, has_run: bool, has_pod: bool, is_left_to_vms: bool, step: &mut Step) {
        self.avoided.expire(step);
        self.admission.review_outage(step);
        if has_run || is_left_to_vms || !has_pod {
            self.blockers.expire(has_run, is_left_to_vms, step);
        }
    }
}
