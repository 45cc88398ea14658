//! Plans tasks under limits, caps and earliest starts, which all hold or fail from moment to moment.
//!
//! A first sweep shows how much work needs VMs. Later ones start that work early on VMs that are there anyway, or on
//! those that the packing algorithm would rent for it. While a job is late, it rents earlier, and then on faster types.

mod fleet;
mod run;

use std::cell::LazyCell;

use super::draft::Draft;
use super::rating::Rated;
use super::waves::{Pace, Waves};
use super::{Algorithm, Millis, Plan, Problem, Purpose, is_at_a_cap, pack, verify};
use run::{Run, Style, Suggestion};

/// How often late jobs are moved ahead before everything is rented at once.
const ROUNDS: usize = 3;

pub fn plan(problem: &Problem, waves: &Waves, algorithm: Algorithm, purpose: Purpose) -> Plan {
    let mut is_swept: Vec<bool> =
        problem.sets.iter().map(|set| !set.claims.is_empty() || set.most_on_own < u32::MAX).collect();
    problem.groups.iter().for_each(|group| is_swept[group.set] |= group.earliest > problem.now);
    let mut style = Style {
        pace: Pace::Cheapest,
        is_swept,
        leads: vec![0; problem.jobs.len()],
        is_eager: false,
        to_rent: vec![0; problem.shapes.len()],
        suggestions: Vec::new(),
    };
    let sweep = |waves: &Waves, style: &Style| sweep(problem, waves, style, algorithm, purpose);
    // Packing is thriftier, so tasks with no limit are left to it unless the caps get in their way.
    let packed = (style.is_swept.contains(&true) && style.is_swept.contains(&false)).then(|| sweep(waves, &style));
    let packed = match packed.filter(|packed| verify::caps(problem, packed.plan()).is_ok()) {
        Some(packed) if packed.is_punctual() && !is_at_a_cap(problem, packed.plan()) => return packed.into_plan(),
        packed => packed,
    };
    style.is_swept.fill(true);
    let faster = LazyCell::new(|| Waves::new(problem, Pace::Fastest));
    let waves_at = |pace: Pace| if pace == Pace::Fastest { &*faster } else { waves };
    // Waves see each bound alone. Where several meet, only a run with slower tasks shows how early to begin.
    let (careful, is_safe) = find_style(problem, &waves_at, style.clone(), true);
    let mut best = sweep(waves_at(careful.pace), &careful);
    if !best.is_punctual() && problem.jobs.iter().any(|job| job.slowdown > 0.0) {
        let (bare, _) = find_style(problem, &waves_at, style, false);
        best = best.or_better(sweep(waves_at(bare.pace), &bare), problem);
    }
    let needs_no_lead = is_safe && !careful.is_eager && careful.leads.iter().all(|lead| *lead == 0);
    let packed = packed.filter(|_| needs_no_lead || !best.is_punctual());
    packed.into_iter().fold(best, |best, packed| packed.or_better(best, problem)).into_plan()
}

/// The laziest style in which every task is on time, or else that in which most are. Says which of the two it is.
fn find_style<'a>(
    problem: &Problem,
    waves_at: &dyn Fn(Pace) -> &'a Waves,
    mut style: Style,
    is_slowed: bool,
) -> (Style, bool) {
    let can_rent = problem.shapes.iter().any(|shape| problem.rentable(shape).next().is_some());
    let speeds = || problem.hosts.iter().map(|host| host.speed).chain(problem.vm_types.iter().map(|offer| offer.speed));
    let has_faster = speeds().reduce(f64::min) < speeds().reduce(f64::max);
    let (mut best, mut last) = ((u64::MAX, style.clone()), Plan::default());
    for round in 0..ROUNDS + 4 {
        match round.checked_sub(ROUNDS + 1) {
            None => move_late_jobs_ahead(problem, &last, &mut style.leads),
            Some(0) if can_rent => (style.leads, style.is_eager) = (vec![0; problem.jobs.len()], true),
            Some(1) if has_faster => (style.pace, style.is_eager) = (Pace::Fastest, false),
            Some(2) if has_faster && can_rent => style.is_eager = true,
            Some(_) => continue,
        }
        let waves = waves_at(style.pace);
        let cut = if is_slowed { &waves.slowed() } else { waves.problem() };
        last = Run::plan(cut, &style);
        // A task's own margin is in its deadline already, so only the delay of its start counts.
        for task in &mut last.assignments {
            let share = waves.problem().groups[task.group].work as f64 / cut.groups[task.group].work.max(1) as f64;
            task.finish = task.start + ((task.finish - task.start) as f64 * share) as Millis;
        }
        last = waves.restore(last);
        let missed = last.missed_among(problem, |group| !group.yields);
        if missed < best.0 {
            best = (missed, style.clone());
        }
        if missed == 0 {
            break;
        }
    }
    (best.1, best.0 == 0)
}

fn move_late_jobs_ahead(problem: &Problem, plan: &Plan, leads: &mut [Millis]) {
    let mut delays = vec![0; leads.len()];
    for task in plan.assignments.iter().filter(|task| !problem.groups[task.group].yields) {
        let (delay, late) =
            (&mut delays[problem.set_of(task.group).job], task.finish - problem.groups[task.group].deadline);
        *delay = if late > 0 { (2 * late).max(task.finish - task.start).max(*delay) } else { *delay };
    }
    leads.iter_mut().zip(delays).for_each(|(lead, delay)| *lead = lead.saturating_add(delay).min(super::NEVER));
}

/// The best of the ways to use VMs, in one order of tasks.
fn sweep(problem: &Problem, waves: &Waves, style: &Style, algorithm: Algorithm, purpose: Purpose) -> Rated {
    let cut = waves.problem();
    let rate = |plan: Plan| {
        let rest = Draft::after(cut, plan, |group| !style.is_swept[group.set]);
        Rated::new(problem, waves.restore(pack(rest, algorithm, purpose)), 1.0)
    };
    let first = Run::plan(cut, style);
    let mut rented = vec![0; cut.groups.len()];
    let on_vms =
        first.assignments.iter().filter(|task| cut.hosts.get(task.host).is_none_or(|host| host.rent.is_some()));
    on_vms.for_each(|task| rented[task.group] += 1);
    let mut best = rate(first);
    if style.is_eager || rented.iter().all(|tasks| *tasks == 0) {
        return best;
    }
    let mut style = style.clone();
    cut.groups
        .iter()
        .zip(&rented)
        .for_each(|(group, tasks)| style.to_rent[cut.sets[group.set].shape] += group.work * Millis::from(*tasks));
    best = best.or_better(rate(Run::plan(cut, &style)), problem);
    style.suggestions = suggest(cut, &rented, algorithm);
    if style.suggestions.is_empty() { best } else { best.or_better(rate(Run::plan(cut, &style)), problem) }
}

/// The VMs that packing would rent for these tasks of each group, were there no limits but those on each host.
fn suggest(problem: &Problem, rented: &[u32], algorithm: Algorithm) -> Vec<Suggestion> {
    let mut rest = problem.clone();
    rest.groups.iter_mut().zip(rented).for_each(|(group, tasks)| group.count = if group.yields { 0 } else { *tasks });
    for (index, _) in problem.hosts.iter().enumerate().filter(|(_, host)| host.rent.is_none()) {
        rest.shapes.iter_mut().filter(|shape| shape.hosts.contains(index)).for_each(|shape| shape.hosts.remove(index));
    }
    let plan = pack(Draft::new(&rest), algorithm, Purpose::Rolling);
    let ends = plan.ends(&rest).split_off(rest.hosts.len());
    plan.vms.iter().zip(ends).map(|(vm, end)| (vm.vm_type, vm.launch + rest.vm_types[vm.vm_type].boot, end)).collect()
}
