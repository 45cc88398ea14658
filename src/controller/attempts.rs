//! What a pod says of the attempts of its tasks. The controller stores this, and the command line shows it.

use kube::ResourceExt;

use super::pod::{Outcome, Pod, Progress};
use crate::api::tasks::MOST_TASKS;
use crate::api::{TASK_LABEL, indexes};
use crate::policy::MOST_PER_POD;
use crate::protocol::{Report, TIMED_OUT};
use crate::store::attempt::{Attempt, State};

pub fn state_of(progress: &Progress) -> State {
    match progress {
        Progress::Ended(Outcome::Succeeded) => State::Succeeded,
        Progress::Ended(Outcome::Failed) => State::Failed,
        Progress::Ended(Outcome::Lost | Outcome::Rejected) => State::Stopped,
        _ => State::Running,
    }
}

/// A pod that has not begun has none.
pub fn state_if_begun(pod: &Pod) -> Option<State> {
    let progress = pod.progress();
    let has_begun =
        matches!(progress, Progress::Running | Progress::Ended(Outcome::Succeeded | Outcome::Failed | Outcome::Lost));
    has_begun.then(|| state_of(&progress))
}

/// These are the numbers of its tasks, by what the pod says.
pub fn tasks_in(pod: &Pod) -> Vec<u32> {
    let listed = pod.tasks().or(pod.labels().get(TASK_LABEL)).and_then(|list| indexes::parse(list, 2 * MOST_TASKS));
    listed.into_iter().flatten().flatten().take(MOST_PER_POD as usize).collect()
}

/// This is the pod's own end, with no task's number yet.
fn whole(pod: &Pod, container: &str, state: State) -> Attempt {
    let run = pod.run_of(container);
    let fault = matches!(state, State::Stopped | State::Failed).then(|| pod.fault(container));
    // The task's container may have succeeded, and another have failed.
    let other_code = fault.as_ref().and_then(|fault| fault.exit_codes.first()).map(|(_, code)| *code);
    let message = fault.as_ref().map_or(run.message, |fault| fault.last_words.clone());
    Attempt {
        pod: pod.name_any(),
        pod_uid: pod.uid().unwrap_or_default(),
        state,
        exit_code: run.exit_code.filter(|code| *code != 0).or(other_code).or(run.exit_code),
        reason: fault.map(|fault| fault.reason),
        message: Some(message).filter(|message| !message.is_empty()),
        host: pod.node().cloned(),
        created: pod.creation_timestamp().map(|time| time.0).unwrap_or_default(),
        started: run.started,
        finished: run.finished,
        ..Attempt::default()
    }
}

/// `tasks` are the numbers of the pod's tasks, in order. Those that a launcher has not got to are left out.
pub fn of(pod: &Pod, container: &str, tasks: &[u32], state: State) -> Vec<Attempt> {
    let whole = whole(pod, container, state);
    let each = |tasks: &[u32], like: &Attempt| {
        Vec::from_iter(tasks.iter().map(|task| Attempt { task: *task, ..like.clone() }))
    };
    if pod.tasks().is_none() || state == State::Running || (state == State::Failed && !pod.has_run(container)) {
        return each(tasks, &whole);
    }
    // The container's termination message is the launcher's report, and no task's.
    let whole = Attempt { message: Some(pod.cause_in_words()).filter(|words| !words.is_empty()), ..whole };
    let unreported =
        || Report { ended: if state == State::Succeeded { u32::MAX } else { 0 }, running: true, ..Report::default() };
    let mut report = pod.report(container).unwrap_or_else(unreported);
    let (ended, rest) = tasks.split_at(tasks.len().min(report.ended as usize));
    let success = Attempt { state: State::Succeeded, exit_code: Some(0), reason: None, message: None, ..whole.clone() };
    let mut attempts = each(ended, &success);
    for (place, code) in report.failed {
        let Some(attempt) = attempts.get_mut(place as usize) else { continue };
        (attempt.state, attempt.exit_code) = (State::Failed, Some(code).filter(|code| *code != TIMED_OUT));
        attempt.reason = Some(pod.reason_for(container, code).into());
        attempt.message = report.last_words.remove(&code);
    }
    attempts.extend(each(&rest[..rest.len().min(usize::from(report.running))], &whole));
    attempts
}
