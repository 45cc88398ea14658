//! The image that holds the launcher, and the nodes on which it can run.

use serde_json::{Value, json};

use crate::controller::pod::push;

/// The values that `kubernetes.io/arch` has on the machines that Kubernetes is built for.
pub const ARCHITECTURES: [&str; 6] = ["amd64", "arm64", "arm", "ppc64le", "s390x", "riscv64"];

#[derive(Clone, Debug)]
pub struct LauncherImage {
    name: String,
    architectures: Vec<String>,
}

impl LauncherImage {
    /// With no `architectures`, it is taken to have only this program's.
    pub fn new(name: String, mut architectures: Vec<String>) -> Self {
        if architectures.is_empty() {
            architectures.push(match std::env::consts::ARCH {
                "x86_64" => "amd64".into(),
                "aarch64" => "arm64".into(),
                "powerpc64" => "ppc64le".into(),
                same => same.into(),
            });
        }
        Self { name, architectures }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// It keeps the pod off nodes for which the image has no launcher. The planner follows, as it plans for the pod
    /// that admission returns. The rules name what is barred, so a VM type that states no architecture is still rented.
    pub fn confine(&self, spec: &mut Value) {
        let others =
            Vec::from_iter(ARCHITECTURES.iter().filter(|known| !self.architectures.iter().any(|it| it == *known)));
        let barred = [("kubernetes.io/arch", others), ("kubernetes.io/os", vec![&"windows"])];
        let path = ["affinity", "nodeAffinity", "requiredDuringSchedulingIgnoredDuringExecution", "nodeSelectorTerms"];
        let Some(terms) = path.into_iter().try_fold(spec, field) else { return };
        let is_free = terms.is_null();
        if is_free {
            *terms = json!([{}]);
        }
        // A user's empty term matches no node, and must stay so.
        let has_rules =
            |term: &Value| ["matchExpressions", "matchFields"].iter().any(|rules| !term[rules][0].is_null());
        for term in terms.as_array_mut().into_iter().flatten().filter(|term| is_free || has_rules(term)) {
            for (key, values) in barred.iter().filter(|(_, values)| !values.is_empty()) {
                push(&mut term["matchExpressions"], json!({"key": key, "operator": "NotIn", "values": values}));
            }
        }
    }
}

/// It makes the field if it is missing. A value that is no object has none, and admission will refuse it.
fn field<'a>(object: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    (object.is_object() || object.is_null()).then(|| &mut object[name])
}
