//! What a pod asks for in its annotations, or its namespace does for it.

use kube::api::ObjectMeta;

use super::{PIN_ANNOTATION, RUN, STEP};
use crate::api::annotations::{DEADLINE, MAX_COST, RUNTIME, read_max_cost};
use crate::api::selectors::Labels;
use crate::api::{EXPECTED_RUNTIME, Invalid, NODE_ANNOTATION, WORKLOAD_LABEL, deadline, positive_duration};
use crate::planner::Millis;

/// A tool may copy these from one of its pods to the next try.
const OUR_OWN: [&str; 3] = [PIN_ANNOTATION, NODE_ANNOTATION, EXPECTED_RUNTIME];

/// A namespace gives these to the pods that lack them.
#[derive(Default)]
pub struct Defaults(Labels);

impl Defaults {
    /// There are none for most namespaces.
    pub fn of(namespace: &ObjectMeta) -> Option<Self> {
        let mut annotations = namespace.annotations.clone()?;
        annotations.retain(|key, _| [DEADLINE, RUNTIME, MAX_COST, RUN].contains(&key.as_str()));
        (!annotations.is_empty()).then_some(Self(annotations))
    }

    pub fn run(&self) -> Option<&str> {
        self.0.get(RUN).map(|name| name.trim()).filter(|name| !name.is_empty())
    }
}

#[derive(Default)]
pub struct Terms {
    /// It is known to be readable. What it means depends on when the run began.
    deadline: Option<String>,
    runtime: Option<Millis>,
    max_cost: Option<f64>,
}

impl Terms {
    pub fn of(pod: &ObjectMeta, defaults: &Defaults) -> Result<Self, Invalid> {
        let is_known = |key: &str| {
            [DEADLINE, RUNTIME, MAX_COST, RUN, STEP, WORKLOAD_LABEL].contains(&key) || OUR_OWN.contains(&key)
        };
        // A misspelt cap would be no cap.
        let mut keys = pod.annotations.iter().flat_map(Labels::keys);
        if let Some(key) = keys.find(|key| key.starts_with("burstline.dev/") && !is_known(key)) {
            let problem = format!("is none of {DEADLINE}, {RUNTIME} and {MAX_COST}");
            return Err(Invalid::new(format!("the annotation {key}"), problem));
        }
        let find = |key: &str| {
            let own = pod.annotations.as_ref().and_then(|own| own.get(key)).map(|text| ("the", text));
            let (whose, text) = own.or_else(|| Some(("the namespace's", defaults.0.get(key)?)))?;
            Some((format!("{whose} annotation {key}"), text.trim()))
        };
        let readable = |(field, text): (String, &str)| deadline::read(&field, text, 0, None).map(|_| text.to_owned());
        Ok(Self {
            deadline: find(DEADLINE).map(readable).transpose()?,
            runtime: find(RUNTIME).map(|(field, text)| positive_duration(&field, text)).transpose()?,
            max_cost: find(MAX_COST).map(|(field, text)| read_max_cost(&field, text)).transpose()?,
        })
    }

    /// This is for a run that began at `start`.
    pub fn deadline(&self, start: Millis) -> Option<Millis> {
        deadline::read(DEADLINE, self.deadline.as_ref()?, start, None).ok()
    }

    pub fn runtime(&self) -> Option<Millis> {
        self.runtime
    }

    pub fn max_cost(&self) -> Option<f64> {
        self.max_cost
    }
}
