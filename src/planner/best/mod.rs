//! The default algorithm: choose the tasks for the own cores, pack the rest into lanes of rented time, and cut
//! those lanes into VMs. It tries a few recipes, and for a quote polishes the best by local search.

mod assemble;
mod board;
mod classes;
mod own;
mod pack;
mod search;

use super::draft::Draft;
use super::rating::Rated;
use super::{Plan, Problem, Purpose, Rental, is_at_a_cap, late, paper};
use board::Board;
use classes::Class;
use own::Pick;
use pack::Style;

/// Waiting keeps the chance that the rent turns out needless, which is worth a few more boots.
const WORTH_OF_WAITING: f64 = 0.02;
/// Trying each size as the first choice pays on small problems, where one VM matters.
const SMALL_PROBLEM: u64 = 2_000;
/// Past this doubt, a rolling plan does not try long lanes unless short ones fail.
const GREAT_DOUBT: f64 = 0.45;
/// A rolling plan of up to this many tasks is polished a little where recipes err most: if sizes or billing are
/// mixed, or a VM is about to be launched.
const FEW_TASKS: u64 = 300;
const MOVES_PER_TASK: u64 = 10;
/// Each costs two more plans, and lanes are cut into VMs of any type whichever comes first.
const MOST_FIRST_CHOICES: usize = 8;

#[derive(Clone, Copy)]
struct Recipe {
    /// Own cores are filled backwards from the deadlines, or without a pick, forwards from now.
    backwards: Option<Pick>,
    style: Style,
    /// New VMs of one type get equal loads.
    is_even: bool,
}

pub fn plan(base: Draft, purpose: Purpose) -> Plan {
    let problem = base.problem;
    let forwards = own::fill_forwards(&base);
    if problem.punctual_groups().all(|group| forwards.left[group] == 0) && purpose == Purpose::Rolling {
        let mut plan = late::finish(forwards);
        plan.postpone(problem, purpose, base.plan.vms.len());
        return plan;
    }
    let classes = classes::of(problem);
    let rate = |mut plan: Plan, worth: f64| {
        plan.postpone(problem, purpose, base.plan.vms.len());
        Rated::new(problem, plan, worth)
    };
    let cook = |recipe: Recipe, moves: u64| {
        let draft = if recipe.backwards.is_some() { &base } else { &forwards };
        let worth = if recipe.style.spread && purpose == Purpose::Rolling { 1.0 + WORTH_OF_WAITING } else { 1.0 };
        rate(follow(draft.clone(), &classes, recipe, moves), worth)
    };
    let papers = || rate(paper::plan(base.clone()), 1.0);
    let recipe =
        |backwards, spread, first_choice| Recipe { backwards, style: Style { spread, first_choice }, is_even: false };
    let tasks: u64 = base.left.iter().map(|left| u64::from(*left)).sum();
    let mut recipes = vec![recipe(None, false, None), recipe(None, true, None)];
    if purpose == Purpose::Rolling {
        let others = shortlist(problem, &classes, false).into_iter().skip(1);
        recipes.extend(others.flat_map(|first| [false, true].map(|spread| recipe(None, spread, Some(first)))));
    } else {
        recipes.extend([Pick::Longest, Pick::Tightest].map(|pick| recipe(Some(pick), false, None)));
        if problem.vm_types.len() > 1 {
            let types = shortlist(problem, &classes, tasks <= SMALL_PROBLEM).into_iter();
            recipes.extend(types.flat_map(|at| [None, Some(Pick::Longest)].map(|pick| recipe(pick, false, Some(at)))));
        }
    }
    // Where waiting teaches much, few long lanes would seldom save as much as it does.
    let would_wait = purpose == Purpose::Rolling && problem.doubt > GREAT_DOUBT;
    recipes.swap(0, usize::from(would_wait));
    let (mut best, mut winner) = (cook(recipes[0], 0), recipes[0]);
    let skips_compact = would_wait && best.is_punctual() && recipes.len() == 2 && tasks > FEW_TASKS;
    for &recipe in recipes[1..].iter().filter(|_| !skips_compact) {
        let rated = cook(recipe, 0);
        if rated.beats(&best, problem) {
            (best, winner) = (rated, recipe);
        }
    }
    if purpose == Purpose::Rolling {
        // Under tight caps, or with tasks of several sizes, the paper's order sometimes fits what these do not.
        let renting = classes.iter().filter(|class| !problem.shapes[class.shape].vm_types.is_clear());
        let is_near = |vm: &Rental| vm.launch <= problem.now + 5 * problem.vm_types[vm.vm_type].boot;
        let is_worth_polish =
            tasks <= FEW_TASKS && (renting.count() > 1 || recipes.len() > 2 || best.plan().vms.iter().any(is_near));
        if is_worth_polish && !best.is_free() {
            best = best.or_better(cook(winner, tasks * MOVES_PER_TASK), problem);
            best = best.or_better(cook(Recipe { is_even: true, ..winner }, 0), problem);
        }
        return if !is_worth_polish && (best.is_punctual() || !is_at_a_cap(problem, best.plan())) {
            best
        } else {
            best.or_better(papers(), problem)
        }
        .into_plan();
    }
    if !best.is_free() {
        // Only a backwards fill lets the search trade tasks with the own cores.
        let with_own = Recipe { backwards: winner.backwards.or(Some(Pick::Tightest)), ..winner };
        best = best.or_better(cook(with_own, search::moves_for(tasks)), problem);
        if winner.backwards.is_none() {
            best = best.or_better(cook(winner, search::moves_for(tasks) / 4), problem);
        }
    }
    best.or_better(papers(), problem).into_plan()
}

/// The types that are worth trying as the first choice, best value first: those that are faster, quicker to boot or
/// more finely billed than every better value, and `with_sizes` also those that are smaller.
fn shortlist(problem: &Problem, classes: &[Class], with_sizes: bool) -> Vec<usize> {
    let mut values = vec![f64::INFINITY; problem.vm_types.len()];
    for class in classes {
        for at in problem.rentable(&problem.shapes[class.shape]) {
            let per_core = problem.vm_types[at].price_of_work(&class.demand) / class.demand.cores();
            values[at] = values[at].min(per_core);
        }
    }
    let mut types: Vec<usize> = (0..values.len()).filter(|at| values[*at].is_finite()).collect();
    types.sort_by(|a, b| (values[*a] as f32).total_cmp(&(values[*b] as f32)));
    let mut chosen: Vec<usize> = Vec::new();
    for at in types {
        let offer = &problem.vm_types[at];
        let is_outdone = chosen.iter().map(|better| &problem.vm_types[*better]).any(|better| {
            better.speed >= offer.speed
                && better.boot <= offer.boot
                && better.billing.increment <= offer.billing.increment
                && better.billing.shortest() <= offer.billing.shortest()
                && (!with_sizes || better.capacity.milli_cpus() <= offer.capacity.milli_cpus())
        });
        chosen.extend((!is_outdone && chosen.len() < MOST_FIRST_CHOICES).then_some(at));
    }
    chosen
}

/// How many of each group's tasks a rolling plan finds no own core for in time.
pub fn left_by_own_nodes(problem: &Problem) -> Vec<u32> {
    own::fill_forwards(&Draft::of_own_nodes(problem)).left
}

fn follow(mut draft: Draft, classes: &[Class], recipe: Recipe, moves: u64) -> Plan {
    let tasks = draft.left.iter().map(|left| u64::from(*left)).sum::<u64>().max(1);
    for class in
        classes.iter().filter(|class| class.groups.iter().any(|&group| draft.left[group] > 0)).collect::<Vec<_>>()
    {
        let mut board = Board::new(&draft, class, recipe.backwards.is_some());
        // Each class would pick the types that suit it alone, and miss a VM that all of them could share.
        recipe.style.first_choice.into_iter().for_each(|first| board.keep_to_types_like(first));
        let moves = moves * board.waiting.len() as u64 / tasks;
        if let Some(pick) = recipe.backwards {
            own::fill_backwards(&mut board, pick);
        }
        pack::pack(&mut board, recipe.style);
        search::improve(&mut board, moves - moves / 5, true);
        assemble::assemble(&mut board);
        search::improve(&mut board, moves / 5, false);
        board.level_vms(recipe.is_even);
        board.commit(&mut draft);
    }
    late::finish(draft)
}
