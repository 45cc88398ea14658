//! Objects that no API server with today's schemas would let through.

use serde_json::json;

use super::manifests::{job, misshapen_templates, node, plain_job};
use super::world::World;
use crate::planner::SECOND;

#[test]
fn a_job_with_a_template_of_a_wrong_shape_is_told_which_field_that_is() {
    for (template, field) in misshapen_templates() {
        let spec = json!({"template": template});
        for object in [job(1, spec.clone()), plain_job(spec)] {
            let mut world = World::with([node("a", 4), object.clone()]);
            world.start();
            world.run_for(5 * SECOND);
            let told = format!("{:?}", world.effects);
            assert!(told.contains("InvalidSpec") && told.contains(&format!("{field} must be")), "{object}: {told}");
            assert_eq!(world.count("dry run") + world.count("start"), 0);
        }
    }
}
