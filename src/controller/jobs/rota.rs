//! Which jobs a pass looks at. One that only waits, or is over, sleeps until it is changed or its alarm rings.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::planner::{Millis, NEVER};
use crate::policy::JobId;

/// A job may be changed in the middle of a pass, so only the next one is sure to see all of that.
const PASSES_AFTER_A_CHANGE: u8 = 2;

#[derive(Default)]
pub struct Rota {
    awake: BTreeMap<JobId, Vigil>,
    /// These two hold the same alarms of sleeping jobs.
    alarms: HashMap<JobId, Millis>,
    by_time: BTreeSet<(Millis, JobId)>,
}

struct Vigil {
    passes_left: u8,
    /// The job has asked in this pass to be looked at by then.
    alarm: Millis,
}

impl Rota {
    pub fn wake(&mut self, id: JobId) {
        self.clear_alarm(id);
        self.awake.insert(id, Vigil { passes_left: PASSES_AFTER_A_CHANGE, alarm: NEVER });
    }

    pub fn forget(&mut self, id: JobId) {
        self.clear_alarm(id);
        self.awake.remove(&id);
    }

    fn clear_alarm(&mut self, id: JobId) {
        if let Some(alarm) = self.alarms.remove(&id) {
            self.by_time.remove(&(alarm, id));
        }
    }

    /// The oldest comes first.
    pub fn awake(&self) -> impl Iterator<Item = JobId> {
        self.awake.keys().copied()
    }

    /// Each comes with its alarm, for the pass to bring forward.
    pub fn awake_with_alarms(&mut self) -> impl Iterator<Item = (JobId, &mut Millis)> {
        self.awake.iter_mut().map(|(id, vigil)| (*id, &mut vigil.alarm))
    }

    /// These jobs' alarms have rung.
    pub fn due(&self, now: Millis) -> Vec<JobId> {
        self.by_time.range(..=(now, JobId::MAX)).map(|(_, id)| *id).collect()
    }

    pub fn next_alarm(&self) -> Millis {
        self.by_time.first().map_or(NEVER, |(alarm, _)| *alarm)
    }

    /// It ends a pass. `falls_asleep` is asked about each job that has been seen enough since its last change.
    pub fn retire(&mut self, mut falls_asleep: impl FnMut(JobId) -> bool) {
        self.awake.retain(|id, vigil| {
            let alarm = std::mem::replace(&mut vigil.alarm, NEVER);
            vigil.passes_left = vigil.passes_left.saturating_sub(1);
            let sleeps = vigil.passes_left == 0 && falls_asleep(*id);
            if sleeps && alarm < NEVER {
                self.alarms.insert(*id, alarm);
                self.by_time.insert((alarm, *id));
            }
            !sleeps
        });
    }
}
