//! Runs under the real policy, with a pretend workflow tool.

mod money;
mod planning;
mod pods;
mod strays;

use serde_json::{Value, json};

use super::api_server::{POD, RECORD};
use super::manifests::{merged, node, text, vm_type};
use super::world::World;
use crate::api::GATE;
use crate::planner::{Millis, SECOND};

/// It asks for one CPU, takes a minute, and is due in an hour.
fn pod(name: &str, patch: Value) -> Value {
    let annotations = json!({"burstline.dev/deadline": "1h", "kwok.burstline.dev/runtime": "1m"});
    let containers = json!([{"name": "main", "resources": {"requests": {"cpu": 1}}}]);
    let pod = json!({
        "kind": POD, "metadata": {"name": name, "namespace": "default", "annotations": annotations},
        "spec": {"containers": containers, "schedulingGates": [{"name": GATE}]},
    });
    merged(pod, patch)
}

fn annotated(annotations: Value) -> Value {
    json!({"metadata": {"annotations": annotations}})
}

fn labelled(labels: Value) -> Value {
    json!({"metadata": {"labels": labels}})
}

/// Its VMs have 4 CPUs, boot in 3 s and cost 0.1 for each 10 s.
fn quick_type() -> Value {
    vm_type("small", json!({"bootTime": "3s", "pricePerHour": 36, "billing": {"increment": "10s", "minimum": "10s"}}))
}

fn started(objects: impl IntoIterator<Item = Value>) -> World {
    let mut world = World::with(objects);
    world.is_automatic = true;
    world.start();
    world.run_for(SECOND);
    world
}

fn with_one_node() -> World {
    started([node("own", 4), quick_type()])
}

fn record(world: &World, run: &str) -> Value {
    world.outside.api.all(RECORD).filter(|record| record["spec"]["job"] == run).last().unwrap().clone()
}

fn status(world: &World, run: &str) -> Value {
    record(world, run)["status"].take()
}

fn is_gated(world: &World, name: &str) -> bool {
    !world.outside.api.get(POD, name).unwrap()["spec"]["schedulingGates"].is_null()
}

fn node_of(world: &World, name: &str) -> String {
    text(&world.outside.api.get(POD, name).unwrap()["spec"]["nodeName"]).into()
}

/// It makes a stage's pods once those of the last have succeeded, and labels them as Argo does.
struct Tool {
    name: &'static str,
    /// Each has so many pods, which take so many seconds.
    stages: Vec<(usize, u32)>,
    most_at_once: usize,
    annotations: Value,
    made: Vec<(usize, String)>,
}

impl Tool {
    const LOOKS_EVERY: Millis = 2 * SECOND;

    fn new(name: &'static str, deadline: &str, stages: &[(usize, u32)]) -> Self {
        let annotations = json!({"burstline.dev/deadline": deadline});
        Self { name, stages: stages.to_vec(), most_at_once: usize::MAX, annotations, made: Vec::new() }
    }

    /// It says whether the run is over.
    fn look(&mut self, world: &mut World) -> bool {
        let mut live = Vec::new();
        for (stage, name) in &self.made {
            let pod = world.outside.api.get(POD, name).expect("a pod has vanished");
            if pod["status"]["phase"] != "Succeeded" {
                live.push(*stage);
            } else if pod["metadata"]["labels"]["workflows.argoproj.io/completed"].is_null() {
                world
                    .outside
                    .api
                    .patch(POD, name, labelled(json!({"workflows.argoproj.io/completed": "true"})))
                    .unwrap();
            }
        }
        let all = self.stages.iter().enumerate().flat_map(|(stage, (pods, time))| vec![(stage, *time); *pods]);
        for (number, (stage, time)) in all.enumerate().skip(self.made.len()) {
            if live.len() >= self.most_at_once || live.iter().any(|other| *other < stage) {
                break;
            }
            let (name, node) = (format!("{}-{number}", self.name), format!("{}[{stage}].work({number}:x)", self.name));
            let own =
                json!({"workflows.argoproj.io/node-name": node, "kwok.burstline.dev/runtime": format!("{time}s")});
            let labels = labelled(json!({"workflows.argoproj.io/workflow": self.name}));
            world.create(pod(&name, merged(labels, annotated(merged(own, self.annotations.clone())))));
            self.made.push((stage, name));
            live.push(stage);
        }
        live.is_empty()
    }

    fn run_for(&mut self, time: Millis, world: &mut World) {
        for _ in 0..time / Self::LOOKS_EVERY {
            self.look(world);
            world.run_for(Self::LOOKS_EVERY);
        }
    }

    fn run_to_end(&mut self, world: &mut World) {
        let begun = world.now();
        while !self.look(world) {
            assert!(world.now() < begun + 7200 * SECOND, "{}", status(world, self.name));
            world.run_for(Self::LOOKS_EVERY);
        }
    }
}

/// It waits for the run's end and its last bill, and gives its outcome and its cost.
fn verdict(world: &mut World, run: &str) -> (String, f64) {
    world.run_for(90 * SECOND);
    let status = status(world, run);
    println!("{run}: {} of {} for {}", status["finishTime"], status["deadline"], status["cost"]);
    (text(&status["outcome"]).into(), status["cost"].as_f64().unwrap())
}
