//! What a job keeps of the policy's answers.

use super::submission::Submission;
use super::tasks::Tasks;
use crate::planner::{Millis, SECOND};
use crate::policy::{Hope, Judge, Outlook, Wait};

#[derive(Default)]
pub struct Prospects {
    outlook: Option<Outlook>,
    /// So many of its tasks had been measured when it was last judged, at this time.
    judged_at: (u32, Millis),
}

/// A start that is far off matters less to the second.
fn are_alike(was: &Wait, is: &Wait, now: Millis) -> bool {
    let is_near = |was: Millis, is: Millis| (was - is).abs() <= 5 * SECOND + (is - now) / 20;
    (was.cause, was.spares_rent) == (is.cause, is.spares_rent)
        && is_near(was.starts.0, is.starts.0)
        && is_near(was.starts.1, is.starts.1)
}

impl Prospects {
    pub fn outlook(&self) -> Option<&Outlook> {
        self.outlook.as_ref()
    }

    /// An edit makes the outlook void.
    pub fn forget_outlook(&mut self) {
        self.outlook = None;
    }

    /// Small changes in a projection are not worth a write.
    pub fn note_outlook(&mut self, outlook: &Outlook, now: Millis) {
        let is_alike = |known: &Outlook| {
            let finishes = known.finish.zip(outlook.finish);
            let (was, is) = (known.runtime, outlook.runtime);
            (known.risk, known.is_over_share) == (outlook.risk, outlook.is_over_share)
                && was.basis == is.basis
                && (was.expected - is.expected).abs() <= was.expected / 20
                && (known.cost - outlook.cost).abs() <= known.cost * 0.01
                && finishes.map_or(known.finish == outlook.finish, |(was, is)| {
                    (was - is).abs() <= 2 * SECOND + (is - now) / 100
                })
        };
        let known = self.outlook.filter(is_alike).unwrap_or(*outlook);
        let is_same_wait = |was: &Wait| outlook.wait.is_some_and(|is| are_alike(was, &is, now));
        let wait = self.outlook.and_then(|known| known.wait).filter(is_same_wait).or(outlook.wait);
        self.outlook = Some(Outlook { wait, ..known });
    }

    /// A job is judged when its turn has come and after each edit. For as long as its hope is in doubt or lost, it is
    /// judged again after each measurement and each `pause`.
    pub fn judge(
        &mut self,
        (job, tasks): (&Submission, &mut Tasks),
        judge: &Judge,
        pause: Millis,
        now: Millis,
    ) -> Option<Hope> {
        let planned = judge.job(job.id()).filter(|planned| planned.waiting_tasks() > 0 && planned.after.is_empty())?;
        let hope = if tasks.record().judged_generation != job.generation() {
            let at = if job.is_edited() || !job.after().is_empty() { now } else { planned.submitted };
            judge.afresh(job.id(), at)
        } else if self.judged_at.0 != planned.measured() || now >= self.judged_at.1 + pause {
            judge.again(job.id())
        } else {
            return None;
        };
        self.judged_at = (planned.measured(), now);
        hope.inspect(|hope| tasks.note_judgement(job.generation(), *hope))
    }
}
