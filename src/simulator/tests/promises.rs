//! Seeded mixes of catalogs, limits and caps, with right estimates. Each test holds one promise over all of them.

use fastrand::Rng;

use super::budgets::add_budget;
use super::*;
use crate::policy::{Limit, Placement, Scope};

fn seeds() -> std::ops::Range<u64> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    number("BURSTLINE_FIRST_SEED", 0)..number("BURSTLINE_POLICY_RUNS", 150) / 3
}

/// Fails with every seed that has a complaint, or if too few seeds came to the point.
fn hold(check: impl Fn(&mut Rng, Settings) -> Option<Result<(), String>>) {
    let outcome = |seed: u64| Some((seed, check(&mut Rng::with_seed(seed), [CAREFUL, EXACT][seed as usize % 2])?));
    let outcomes: Vec<_> = seeds().filter_map(outcome).collect();
    let faults = outcomes.iter().filter_map(|(seed, result)| Some(format!("seed {seed}: {}", result.as_ref().err()?)));
    let faults: Vec<String> = faults.collect();
    assert!(faults.is_empty(), "{} of {}:\n{}", faults.len(), outcomes.len(), faults.join("\n"));
    assert!(outcomes.len() * 4 >= seeds().count(), "only {} seeds came to the point", outcomes.len());
}

fn ensure(holds: bool, complaint: impl Fn() -> String) -> Option<Result<(), String>> {
    Some(if holds { Ok(()) } else { Err(complaint()) })
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// The second resource stands for GPUs.
fn size(cpus: i64, gpus: i64) -> Resources {
    let mut size = Resources::cpus(cpus);
    size.0[1] = gpus;
    size
}

fn random_offer(rng: &mut Rng) -> Offer {
    let (cpus, speed) = (pick(rng, &[2, 4, 8, 16, 32]), pick(rng, &[1.0, 1.0, 1.0, 1.25]));
    let mut offer = offer(cpus, cpus as f64 * (0.03 + rng.f64() * 0.03), pick(rng, &[SECOND, SECOND, MINUTE, HOUR]));
    (offer.terms.speed, offer.terms.boot) = (speed, pick(rng, &[30, 90, 120, 300]) * SECOND);
    offer.terms.billing.release = 15 * SECOND;
    offer
}

/// Jobs with no limits or caps, each with a window of a few of its longest tasks or more.
fn plain(rng: &mut Rng, settings: Settings) -> Scenario {
    let own: Vec<i64> = (0..rng.u8(1..4)).map(|_| pick(rng, &[2, 4, 8])).collect();
    let mut scenario = scenario(&own, (0..rng.u8(1..4)).map(|_| random_offer(rng)).collect());
    scenario.cluster.experience = Experience::with_startup(settings.risk.map_or(0, |_| 2 * SECOND));
    for _ in 0..rng.u8(1..6) {
        let (namespace, mut first) = (pick(rng, &["a", "b"]), 0);
        let tasks = (0..rng.u8(1..4)).map(|_| {
            let (count, runtime) = (rng.u32(1..40), rng.i64(20..1500) * SECOND);
            first += count;
            Tasks { first: first - count, count, runtime, estimate: Some(runtime) }
        });
        let tasks: Vec<Tasks> = tasks.collect();
        let longest = tasks.iter().map(|tasks| tasks.runtime).max().unwrap();
        let bag = add(&mut scenario, 0, 10 * MINUTE + longest * rng.i64(20..80) / 10, 1, 1);
        (bag.tasks, bag.demand) = (tasks, Resources::cpus(pick(rng, &[1, 1, 2])));
        bag.workload = Workload::new(namespace.into(), None, "", Some(longest));
    }
    scenario
}

/// Adds GPUs, every kind of limit, and caps on VMs. Deadlines are then set from what an autoscaler manages.
fn limited(rng: &mut Rng, settings: Settings) -> Option<Scenario> {
    let mut scenario = plain(rng, settings);
    let (nodes, types) = (scenario.node_names.len() as u64, scenario.type_names.len());
    for offer in &mut scenario.cluster.offers {
        offer.terms.capacity.0[1] = pick(rng, &[0, 1, 4]);
        offer.terms.available = pick(rng, &[1, 3, 1000, 1000]);
        offer.terms.lifetime = pick(rng, &[2 * HOUR, NEVER, NEVER, NEVER]);
    }
    scenario.cluster.hosts.values_mut().for_each(|host| host.capacity.0[1] = pick(rng, &[0, 0, 1]));
    scenario.cluster.max_rent_per_hour = (rng.u8(..5) == 0).then(|| 1.0 + rng.f64() * 3.0);
    let quotas = [rng.i64(4..30), rng.i64(4..30)];
    let has_quota = [rng.u8(..3) == 0, rng.u8(..3) == 0];
    let zones = Scope::Zone {
        hosts: (0..nodes).map(|node| (node, node % 2)).collect(),
        types: (0..types).zip([0, 1, 0, 1]).collect(),
    };
    for bag in &mut scenario.bags {
        let (job, team, cpus) = (bag.job, usize::from(&*bag.workload.namespace == "b"), bag.demand.cores() as i64);
        let skew = |scope: &Scope, domains: u64| Limit {
            least_domains: Some(1),
            others: (0..domains).map(|domain| (domain, 0)).collect(),
            ..Limit::one_in(scope.clone(), format!("spread of {job}"))
        };
        let own =
            Limit { most: rng.i64(1..20), is_own: true, ..Limit::one_in(Scope::Cluster, format!("limit of {job}")) };
        let quota = Limit { most: quotas[team], each: cpus, ..Limit::one_in(Scope::Cluster, format!("quota {team}")) };
        let rule = match rng.u8(..14) {
            0 | 1 => Some(Limit::one_in(Scope::Host, format!("anti-affinity of {job}"))),
            2 | 3 => Some(Limit::one_in(Scope::Host, "a host port".into())),
            4 => Some(Limit::one_in(zones.clone(), format!("anti-affinity by zone of {job}"))),
            5 => Some(skew(&zones, nodes.min(2))),
            6 => Some(skew(&Scope::Host, nodes)),
            _ => None,
        };
        let limits = [rng.bool().then_some(own), has_quota[team].then_some(quota), rule].into_iter().flatten();
        bag.placement = Arc::new(Placement { limits: limits.collect(), ..Placement::default() });
        bag.demand = size(cpus, (rng.u8(..6) == 0).into());
    }
    scenario.bags.iter_mut().for_each(|bag| bag.deadline = 30 * DAY);
    // The autoscaler knows nothing of lifetimes.
    let mut ageless = scenario.clone();
    ageless.cluster.offers.iter_mut().for_each(|offer| offer.terms.lifetime = NEVER);
    let eager = simulate_eager(&ageless, Faults::default(), &|_| ());
    assert_eq!(eager.refused, 0);
    for (bag, job) in scenario.bags.iter_mut().zip(eager.summary(&ageless).by_job) {
        (job.unfinished == 0).then_some(())?;
        bag.deadline = (job.finish * rng.i64(15..25) / 10).max(10 * MINUTE);
    }
    Some(scenario)
}

fn late_jobs(summary: &Summary) -> String {
    let late = summary.by_job.iter().enumerate().filter(|(_, job)| !job.is_on_time());
    late.map(|(at, job)| format!("job {at} ends at {:.2} of its window. ", job.finish as f64 / job.deadline as f64))
        .collect()
}

fn add_type(scenario: &mut Scenario, rng: &mut Rng) {
    scenario.type_names.push("another".into());
    scenario.cluster.offers.push(random_offer(rng));
}

#[test]
fn where_an_autoscaler_is_on_time_with_a_third_to_spare_so_are_we_with_or_without_one_more_type() {
    hold(|rng, settings| {
        let mut scenario = limited(rng, settings)?;
        let (schedule, summary) = replay(&scenario, settings);
        add_type(&mut scenario, rng);
        let types = scenario.type_names.len();
        for bag in &mut scenario.bags {
            for limit in &mut Arc::make_mut(&mut bag.placement).limits {
                if let Scope::Zone { types: zones, .. } = &mut limit.scope {
                    zones.insert(types - 1, 0);
                }
            }
        }
        let (_, with_more) = replay(&scenario, settings);
        let holds = schedule.refused == 0 && summary.jobs_on_time + with_more.jobs_on_time == 2 * summary.jobs;
        ensure(holds, || {
            format!(
                "{} refused. {} With another type: {}",
                schedule.refused,
                late_jobs(&summary),
                late_jobs(&with_more)
            )
        })
    });
}

#[test]
fn a_replay_is_on_time_where_the_quote_is_and_pays_no_less_than_its_bound() {
    hold(|rng, settings| {
        let mut scenario = if rng.bool() { limited(rng, settings)? } else { plain(rng, settings) };
        scenario.cluster.offers[0].interruptible = rng.u8(..4) == 0;
        scenario.bags.iter_mut().for_each(|bag| bag.deadline = bag.deadline * rng.i64(7..11) / 10);
        let quoted = quote(&scenario, settings).unwrap();
        quoted.risks.is_empty().then_some(())?;
        let (_, summary) = replay(&scenario, settings);
        let holds = summary.jobs_on_time == summary.jobs
            && (settings.risk.is_some() || quoted.lower_bound <= summary.cost + 1e-9);
        ensure(holds, || format!("{} paid {}, bound {}", late_jobs(&summary), summary.cost, quoted.lower_bound))
    });
}

#[test]
fn the_caps_that_a_quote_advises_are_enough() {
    hold(|rng, settings| {
        let mut scenario = if rng.bool() { limited(rng, settings)? } else { plain(rng, settings) };
        if rng.bool() {
            add_budget(&mut scenario, 0.01, &["a", "b"]);
        } else {
            scenario.bags.iter_mut().for_each(|bag| bag.max_cost = rng.bool().then_some(0.01));
        }
        let risks = quote(&scenario, settings).unwrap().risks;
        for (job, risk) in &risks {
            match risk {
                Risk::Budget { needed: Some(needed) } => scenario.bags[*job].max_cost = Some(*needed),
                Risk::RentBudget { needed: Some(needed), .. } => {
                    scenario.cluster.budgets.all[0].per_month = Some(*needed)
                }
                _ => return Some(Err(format!("job {job} got no advice: {risk:?}"))),
            }
        }
        let (_, summary) = replay(&scenario, settings);
        ensure(summary.jobs_on_time == summary.jobs, || format!("{} {risks:?}", late_jobs(&summary)))
    });
}

fn roomier(given: &Scenario, rng: &mut Rng) -> [Scenario; 3] {
    let [mut with_type, mut with_node, mut with_time] = std::array::from_fn(|_| given.clone());
    add_type(&mut with_type, rng);
    with_node.cluster.hosts.insert(given.node_names.len() as u64, given.cluster.hosts[&0].clone());
    with_node.node_names.push("another".into());
    with_time.bags[0].deadline += given.bags[0].deadline * rng.i64(1..10) / 10;
    [with_type, with_node, with_time]
}

/// Plans come from heuristics, so a few bills rise by more than a tenth and one VM's smallest charge.
#[test]
fn one_more_type_or_node_or_a_later_deadline_seldom_raises_the_bill() {
    let (mut changes, mut raised, mut totals) = (0, Vec::new(), (0.0, 0.0));
    for seed in seeds() {
        let (rng, settings) = (&mut Rng::with_seed(seed), [CAREFUL, EXACT][seed as usize % 2]);
        let given = plain(rng, settings);
        let before = replay(&given, settings).1.cost;
        for scenario in roomier(&given, rng) {
            let (_, after) = replay(&scenario, settings);
            let billings = || scenario.cluster.offers.iter().map(|offer| offer.terms.billing);
            let charge = billings().map(|billing| billing.price_of(billing.shortest())).fold(0.0, f64::max);
            let hour = billings().map(|billing| billing.price_per_hour).fold(0.0, f64::max);
            assert!(after.jobs_on_time == after.jobs, "seed {seed}: {}", late_jobs(&after));
            assert!(after.cost <= 1.25 * before + hour, "seed {seed}: from {before} to {}", after.cost);
            raised.extend((after.cost > 1.1 * before + charge + 1e-9).then_some((seed, before, after.cost)));
            (changes, totals) = (changes + 1, (totals.0 + before, totals.1 + after.cost));
        }
    }
    println!("{} of {changes} changes raised the bill: {raised:.3?}", raised.len());
    assert!(raised.len() * 100 <= changes * 3 && totals.1 < totals.0, "{raised:?}, and in all {totals:?}");
}

#[test]
fn a_small_cheap_type_that_bills_by_the_hour_does_not_raise_the_bill() {
    let of_32 = |price, increment, boot| {
        let mut offer = offer(32, price, increment);
        (offer.terms.boot, offer.terms.billing.release) = (boot * SECOND, 15 * SECOND);
        offer
    };
    let mut hourly = offer(2, 0.065, HOUR);
    (hourly.terms.boot, hourly.terms.billing.release) = (5 * MINUTE, 15 * SECOND);
    for settings in [CAREFUL, EXACT] {
        let costs = [None, Some(hourly.clone())].map(|more| {
            let mut scenario =
                scenario(&[2], [of_32(1.3, SECOND, 90), of_32(1.4, MINUTE, 120)].into_iter().chain(more).collect());
            add(&mut scenario, 0, 2 * HOUR, 6, 15 * MINUTE);
            add(&mut scenario, 0, 45 * MINUTE, 30, 10 * MINUTE).demand = Resources::cpus(2);
            add(&mut scenario, 0, 50 * MINUTE, 20, 4 * MINUTE);
            replay(&scenario, settings).1.cost
        });
        assert!(costs[1] <= 1.1 * costs[0] + hourly.terms.billing.price_per_hour, "{costs:?}");
    }
}
