//! What users and administrators do to their objects.

use serde_json::{Value, json};

use super::agenda::Event;
use super::context::Context;
use crate::controller::seeded::api::store::{BUDGETS, CONFIG_MAPS, Key};
use crate::controller::seeded::history::{Outcome, ToolLife};
use crate::controller::seeded::json::merge;
use crate::controller::seeded::manifests::{self, BUDGET, HOME, duration};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::time::{MINUTE, NEVER, SECOND, Time};

/// A user deletes a job that is overdue, once nothing at all has moved for this long.
pub const PATIENCE: Time = 40 * MINUTE;

pub fn submit(job: usize, cx: &mut Context) {
    let drawn = &cx.scenario.jobs[job];
    if drawn.has(Workflow) {
        cx.history.jobs[job].tool = Some(ToolLife::default());
        cx.agenda.add(cx.now, Event::Look(job));
    } else {
        cx.store.create(manifests::job(drawn), false, cx.now).unwrap();
    }
    let life = &mut cx.history.jobs[job];
    (life.created, life.deadline, life.total) = (Some(cx.now), cx.now + drawn.window, drawn.times.len() as u32);
}

pub fn unfinished_jobs(cx: &Context) -> Vec<usize> {
    let lives = cx.history.jobs.iter().enumerate();
    lives.filter(|(_, life)| life.created.is_some() && life.over_at() == NEVER).map(|(job, _)| job).collect()
}

fn edit(job: usize, patch: Value, cx: &mut Context) {
    cx.store.edit(&cx.job_key(job), |object| merge(object, patch));
}

/// Stretches or shrinks the time that the job has left.
pub fn move_deadline(job: usize, factor: f64, cx: &mut Context) {
    let life = &mut cx.history.jobs[job];
    life.deadline = (cx.now + ((life.deadline - cx.now).max(MINUTE) as f64 * factor) as Time) / SECOND * SECOND;
    let window = duration(life.deadline - life.created.unwrap());
    let patch = match cx.scenario.jobs[job].has(PlainJob) {
        true => json!({"metadata": {"annotations": {"burstline.dev/deadline": window}}}),
        false => json!({"spec": {"deadline": window}}),
    };
    edit(job, patch, cx);
}

pub fn suspend(job: usize, is_suspended: bool, cx: &mut Context) {
    edit(job, json!({"spec": {"suspend": is_suspended}}), cx);
}

/// Only an Indexed Job whose `parallelism` equals its `completions` may change those.
pub fn is_elastic(job: usize, cx: &Context) -> bool {
    let drawn = &cx.scenario.jobs[job];
    drawn.has(PlainJob) && !drawn.features.has_any(&[NonIndexed, MaxParallel]) && cx.history.jobs[job].total > 1
}

pub fn shrink(job: usize, cx: &mut Context) {
    let total = cx.history.jobs[job].total.div_ceil(4);
    cx.history.jobs[job].total = total;
    edit(job, json!({"spec": {"completions": total, "parallelism": total}}), cx);
}

pub fn cancel(job: usize, cx: &mut Context) {
    let patch = match cx.scenario.jobs[job].has(PlainJob) {
        true => json!({"metadata": {"annotations": {"burstline.dev/cancel": "true"}}}),
        false => json!({"spec": {"cancel": true}}),
    };
    cx.store.edit(&cx.job_key(job), |object| merge(object, patch));
}

pub fn delete(job: usize, cx: &mut Context) {
    if cx.scenario.jobs[job].has(Workflow) {
        cx.history.jobs[job].deleted.get_or_insert(cx.now);
        return cx.agenda.add(cx.now, Event::Look(job));
    }
    cx.store.delete(&cx.job_key(job), &Value::Null, cx.now).unwrap();
}

pub fn set_budget(per_month: f64, cx: &mut Context) {
    cx.store.edit(&Key::new(BUDGETS, "", BUDGET), |budget| budget["spec"]["perMonth"] = per_month.into());
}

pub fn set_draining(is_draining: bool, cx: &mut Context) {
    let data = json!({"data": {"draining": is_draining.to_string()}});
    let control = manifests::object("v1", "ConfigMap", Some(HOME), "burstline-control", data.clone());
    if cx.store.create(control, false, cx.now).is_err() {
        cx.store.edit(&Key::new(CONFIG_MAPS, HOME, "burstline-control"), |control| merge(control, data));
    }
}

pub fn abandon_stuck_jobs(cx: &mut Context) {
    let is_progress = |outcome| matches!(outcome, Outcome::Running | Outcome::Succeeded);
    let progress =
        cx.history.attempts.iter().filter(|attempt| is_progress(attempt.outcome)).map(|attempt| attempt.until);
    let mishaps =
        cx.history.mishaps.iter().map(|struck| if struck.until == NEVER { struck.from } else { struck.until });
    let last_news = progress.chain(mishaps).max().unwrap_or(0);
    for job in unfinished_jobs(cx) {
        if cx.now > last_news.max(cx.history.jobs[job].deadline) + PATIENCE {
            cx.history.jobs[job].is_abandoned = true;
            delete(job, cx);
        }
    }
}
