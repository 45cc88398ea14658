//! A pretend kube-scheduler, which binds a pod only where it fits and its rules allow.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::api::store::{CLAIMS, Change, Key, NODES, PODS, Store, VOLUMES, Verb};
use super::json::{has_ended, has_labels, is_deleting, list, name, quantity, set_condition, text};
use super::time::{SECOND, Time};

const RESOURCES: [&str; 4] = ["cpu", "memory", "nvidia.com/gpu", "ephemeral-storage"];
/// A pod that did not fit is not tried again sooner.
const BACKOFF: Time = SECOND;

type Amounts = [i64; RESOURCES.len()];

struct Bound {
    pod: Arc<Value>,
    node: String,
    requests: Amounts,
}

#[derive(Default)]
pub struct Scheduler {
    /// Each has the time before which it is not tried.
    pending: Vec<(Key, Time)>,
    bound: BTreeMap<Key, Bound>,
}

impl Scheduler {
    /// Returns when a round should follow from the change, if one should.
    pub fn observe(&mut self, Change { verb, key, object, .. }: &Change, now: Time) -> Option<Time> {
        let retry = |this: &Self| this.pending.iter().map(|(_, not_before)| now.max(*not_before)).max();
        if key.resource != PODS {
            return retry(self).filter(|_| key.resource == NODES);
        }
        let (is_gone, node) = (*verb == Verb::Deleted || has_ended(object), object["spec"]["nodeName"].as_str());
        if is_gone || node.is_some() || is_deleting(object) {
            self.pending.retain(|(pending, _)| pending != key);
        } else if list(&object["spec"]["schedulingGates"]).is_empty() && self.pending.iter().all(|(it, _)| it != key) {
            self.pending.push((key.clone(), now));
            return Some(now);
        }
        match node {
            _ if is_gone => return self.bound.remove(key).and_then(|_| retry(self)),
            Some(node) => self.note_bound(key, object, node),
            None => {}
        }
        None
    }

    pub fn run_round(&mut self, store: &mut Store, now: Time) {
        for (key, not_before) in std::mem::take(&mut self.pending) {
            let Ok(pod) = store.get(&key) else { continue };
            if not_before > now {
                self.pending.push((key, not_before));
                continue;
            }
            let condition = match self.choose(&pod, store) {
                Ok(node) => {
                    self.note_bound(&key, &pod, &node);
                    json!({"type": "PodScheduled", "status": "True"})
                }
                Err(message) => {
                    self.pending.push((key.clone(), now + BACKOFF));
                    json!({"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": message})
                }
            };
            store.edit(&key, |pod| {
                set_condition(pod, condition);
                self.bound.get(&key).into_iter().for_each(|bound| pod["spec"]["nodeName"] = json!(bound.node));
            });
        }
    }

    fn note_bound(&mut self, key: &Key, pod: &Arc<Value>, node: &str) {
        if !self.bound.contains_key(key) {
            self.bound.insert(key.clone(), Bound { pod: pod.clone(), node: node.into(), requests: requests(pod) });
        }
    }

    fn choose(&self, pod: &Value, store: &Store) -> Result<String, String> {
        let nodes: Vec<&Value> = store.all(NODES).map(|(_, node)| &**node).filter(|node| selects(pod, node)).collect();
        let mut obstacle = "node(s) didn't match Pod's node affinity/selector".to_owned();
        for node in &nodes {
            match self.obstacle(pod, node, &nodes, store) {
                Some(found) => obstacle = found,
                None => return Ok(name(node).into()),
            }
        }
        Err(format!("0/{} nodes are available: 1 {obstacle}.", store.all(NODES).count()))
    }

    /// `eligible` are the nodes that the pod selects.
    fn obstacle(&self, pod: &Value, node: &Value, eligible: &[&Value], store: &Store) -> Option<String> {
        let here: Vec<&Bound> = self.bound.values().filter(|bound| bound.node == name(node)).collect();
        let lacks = |(at, asked): &(usize, i64)| {
            let used: i64 = here.iter().map(|bound| bound.requests[*at]).sum();
            *asked > 0 && used + asked > quantity(&node["status"]["allocatable"][RESOURCES[*at]])
        };
        let repels = |one: &Value, other: &Value| {
            let terms = &one["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
            list(terms).iter().any(|term| is_selected(other, one, term))
        };
        let cordon = json!({"key": "node.kubernetes.io/unschedulable", "effect": "NoSchedule"});
        let cause = if node["spec"]["unschedulable"] == true && !tolerates(pod, &cordon) {
            "were unschedulable"
        } else if list(&node["spec"]["taints"]).iter().any(|taint| !tolerates(pod, taint)) {
            "had untolerated taint(s)"
        } else if host_ports(pod).any(|port| here.iter().any(|bound| host_ports(&bound.pod).any(|it| it == port))) {
            "didn't have free ports for the requested pod ports"
        } else if let Some((at, _)) = requests(pod).into_iter().enumerate().find(lacks) {
            return Some(format!("Insufficient {}", RESOURCES[at]));
        } else if !reaches_volumes(pod, node, store) {
            "didn't match PersistentVolume's node affinity"
        } else if list(&pod["spec"]["topologySpreadConstraints"])
            .iter()
            .any(|rule| self.skews(pod, rule, node, eligible))
        {
            "didn't match pod topology spread constraints"
        } else if here.iter().any(|bound| repels(pod, &bound.pod) || repels(&bound.pod, pod)) {
            // The draw has anti-affinity only by host.
            "didn't match pod anti-affinity rules"
        } else {
            return None;
        };
        Some(format!("node(s) {cause}"))
    }

    fn skews(&self, pod: &Value, rule: &Value, node: &Value, eligible: &[&Value]) -> bool {
        let domain = |node: &Value| node["metadata"]["labels"][text(&rule["topologyKey"])].as_str().map(String::from);
        let mut counts = BTreeMap::<String, i64>::new();
        for node in eligible {
            let here =
                self.bound.values().filter(|bound| bound.node == name(node) && is_selected(&bound.pod, pod, rule));
            let Some(domain) = domain(node) else { continue };
            *counts.entry(domain).or_default() += here.count() as i64;
        }
        let least = counts.values().min().unwrap_or(&0);
        domain(node).is_none_or(|domain| counts[&domain] + 1 - least > rule["maxSkew"].as_i64().unwrap())
    }
}

fn requests(pod: &Value) -> Amounts {
    RESOURCES.map(|resource| {
        let each = |field: &str| {
            list(&pod["spec"][field])
                .iter()
                .map(move |container| quantity(&container["resources"]["requests"][resource]))
        };
        each("containers").sum::<i64>().max(each("initContainers").max().unwrap_or(0))
    })
}

fn host_ports(pod: &Value) -> impl Iterator<Item = i64> {
    let ports = list(&pod["spec"]["containers"]).iter().flat_map(|container| list(&container["ports"]));
    ports.filter_map(|port| port["hostPort"].as_i64())
}

/// Whether the `labelSelector` in a rule of `owner` selects the pod.
fn is_selected(pod: &Value, owner: &Value, rule: &Value) -> bool {
    pod["metadata"]["namespace"] == owner["metadata"]["namespace"]
        && has_labels(pod, &rule["labelSelector"]["matchLabels"])
}

fn tolerates(pod: &Value, taint: &Value) -> bool {
    list(&pod["spec"]["tolerations"]).iter().any(|toleration| {
        ["key", "effect"].iter().all(|field| toleration[field].is_null() || toleration[field] == taint[field])
            && (toleration["operator"] == "Exists" || text(&toleration["value"]) == text(&taint["value"]))
    })
}

fn selects(pod: &Value, node: &Value) -> bool {
    let affinity = &pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    meets(node, affinity) && has_labels(node, &pod["spec"]["nodeSelector"])
}

/// Whether the node meets a `NodeSelector`, if there is one.
fn meets(node: &Value, selector: &Value) -> bool {
    let holds = |rule: &Value, value: &Value| match text(&rule["operator"]) {
        "In" => list(&rule["values"]).contains(value),
        "NotIn" => !list(&rule["values"]).contains(value),
        "Exists" => !value.is_null(),
        "DoesNotExist" => value.is_null(),
        other => panic!("the scheduler does not know the operator {other}"),
    };
    let metadata = &node["metadata"];
    selector.is_null()
        || list(&selector["nodeSelectorTerms"]).iter().any(|term| {
            list(&term["matchFields"]).iter().all(|rule| holds(rule, &metadata["name"]))
                && list(&term["matchExpressions"])
                    .iter()
                    .all(|rule| holds(rule, &metadata["labels"][text(&rule["key"])]))
        })
}

fn reaches_volumes(pod: &Value, node: &Value, store: &Store) -> bool {
    let claims =
        list(&pod["spec"]["volumes"]).iter().filter_map(|it| it["persistentVolumeClaim"]["claimName"].as_str());
    claims.into_iter().all(|claim| {
        let claim = store.get(&Key::new(CLAIMS, text(&pod["metadata"]["namespace"]), claim));
        let volume = claim.and_then(|claim| store.get(&Key::new(VOLUMES, "", text(&claim["spec"]["volumeName"]))));
        volume.is_ok_and(|volume| meets(node, &volume["spec"]["nodeAffinity"]["required"]))
    })
}
