//! Draws the mishaps. They come in bouts, in which each overlaps the one before or follows it closely.

use super::dice::Dice;
use super::ingredient::Ingredient::{self, *};
use super::ingredient::{
    CALL_MISHAPS, CLOUD_MISHAPS, CONTROLLER_MISHAPS, NODE_MISHAPS, STORE_MISHAPS, TASK_MISHAPS, USER_MISHAPS,
};
use crate::controller::seeded::time::{MINUTE, SECOND, Time};

/// The last has those that are commonest in real clusters, or that do harm only together.
const FAMILIES: [&[Ingredient]; 7] = [
    TASK_MISHAPS,
    NODE_MISHAPS,
    CLOUD_MISHAPS,
    CALL_MISHAPS,
    CONTROLLER_MISHAPS,
    USER_MISHAPS,
    &[ControllerKilled, NodeBlip, AdmissionDown, JobSuspended, JobShrunk, NoCapacity, VmNeverJoins],
];

/// What a mishap's delay counts from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cue {
    Dawn,
    FirstLaunch,
    FirstRelease,
}

#[derive(Clone, Copy)]
pub struct Mishap {
    pub kind: Ingredient,
    pub cue: Cue,
    pub delay: Time,
    pub lasts: Time,
    /// Chooses the victim among those that there are when it strikes.
    pub dice: Dice,
}

fn length(kind: Ingredient, dice: Dice) -> Time {
    let seconds: &[Time] = match kind {
        NodeBlip => &[5, 5, 12, 40],
        // Another replica takes over after 14 s.
        ControllerKilled => &[14, 16, 19],
        AdmissionDown => &[3, 12, 12, 60],
        ApiDown | SlowCalls | LostAnswers | WatchLag | CloudThrottles | CloudDown => &[5, 20, 60, 180],
        JobSuspended | RegistryDown | SlowRelease | RentStopped | BudgetCut => &[20, 60, 180, 400],
        NodeDown | NodeDrained | ControllerAway | LedgerDamaged => &[90, 200, 400, 900],
        NoCapacity | CloudQuota => &[20, 90, 300, 1200],
        StoreDown | StoreSlow | StoreFull => &[10, 60, 300, 1200],
        TaskHangs => &[1800],
        _ => &[0],
    };
    dice.pick(seconds) * SECOND
}

/// `busy` is for how long from dawn the jobs are expected to run, and `boot` how long a VM takes to join.
pub fn draw(world: Dice, busy: Time, boot: Time, has_store: bool) -> Vec<Mishap> {
    let mut mishaps = Vec::new();
    for bout in 0..world.of("bouts").pick(&[0, 1, 1, 1, 1, 2, 2, 2, 3]) {
        let dice = world.of("bout").nth(bout);
        let (cue, mut delay) = match dice.of("cue").within(0..10) {
            0..6 => (Cue::Dawn, dice.of("delay").within(0..busy)),
            6..9 => (Cue::FirstLaunch, dice.of("delay").within(0..2 * boot)),
            _ => (Cue::FirstRelease, dice.of("delay").within(0..100)),
        };
        let mut family = dice.of("family").pick(&FAMILIES);
        let mut kind = dice.of("kind").pick(family);
        for place in 0..dice.of("size").pick(&[1, 1, 2, 2, 3]) {
            let dice = dice.nth(place);
            let lasts = length(kind, dice.of("length"));
            mishaps.push(Mishap { kind, cue, delay, lasts, dice });
            delay += dice.of("gap").within(0..lasts.min(20 * MINUTE) * 3 / 2 + 20 * SECOND);
            // Users react to trouble. It often comes back, or comes from the same quarter.
            if dice.of("reaction").chance(0.2) {
                family = USER_MISHAPS;
            } else if dice.of("elsewhere").chance(0.4) {
                family = dice.of("family").pick(&FAMILIES);
            } else if dice.of("again").chance(0.4) {
                continue;
            }
            kind = dice.of("kind").pick(family);
        }
    }
    let dice = world.of("store");
    if has_store && dice.chance(0.5) {
        let (kind, delay) = (dice.of("kind").pick(STORE_MISHAPS), dice.of("delay").within(0..busy));
        mishaps.push(Mishap { kind, cue: Cue::Dawn, delay, lasts: length(kind, dice.of("length")), dice });
    }
    mishaps.retain(|mishap| world.allows(mishap.kind));
    mishaps
}
