//! Types that a job rents only when those that it prefers have run out.

use super::*;
use crate::policy::Placement;

#[test]
fn a_cheaper_type_to_fall_back_on_is_quoted_and_rented_only_for_what_the_preferred_cannot_take() {
    for (most, falls_back) in [(1000, false), (2, true)] {
        let mut preferred = offer(4, 2.0, SECOND);
        preferred.terms.available = most;
        let mut scenario = scenario(&[4], vec![preferred, offer(4, 1.0, SECOND)]);
        let placement = Placement { preferred_types: [0].into(), fallback_types: [1].into(), ..Placement::default() };
        add(&mut scenario, 0, HOUR, 120, 10 * MINUTE).placement = Arc::new(placement);
        let quoted = quote(&scenario, CAREFUL).unwrap();
        assert!(quoted.risks.is_empty(), "{:?}", quoted.risks);
        for schedule in [quoted.schedule, replay(&scenario, CAREFUL).0] {
            assert!(schedule.summary(&scenario).by_job[0].is_on_time());
            let count = |vm_type: usize| schedule.vms.iter().filter(|vm| vm.vm_type == vm_type).count();
            assert!(count(0) >= 2 && (count(1) > 0) == falls_back, "{} and {}", count(0), count(1));
        }
    }
}
