//! The objects that have been read, and the scenario that they make.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use serde_json::Value;

use super::split_by_size;
use super::strict::{self, parse};
use crate::api::API_VERSION;
use crate::api::job::{BagOfTasksJob, Checked};
use crate::api::needs::PodNeeds;
use crate::api::nodes::{Node, NodeView, barred_types};
use crate::api::quantity::{Amounts, Layout, combine};
use crate::api::selectors::{Labels, Rules};
use crate::api::vm_type::{Catalogued, CloudVmType};
use crate::cli::connection::{Connection, list};
use crate::cli::ledger;
use crate::cli::output::note;
use crate::controller::ledger::Ledger;
use crate::controller::{DaemonSet, Pod};
use crate::planner::{Millis, Resources};
use crate::policy::{Host, Placement, Workload};
use crate::simulator::{Bag, Scenario, Tasks};
use crate::trace::{MOST_TASKS, Trace};

pub struct Inventory {
    /// Of the jobs that name none.
    namespace: Option<String>,
    now: Millis,
    nodes: Vec<(NodeView, f64)>,
    /// What other pods request, by node.
    used: BTreeMap<String, Amounts>,
    daemon_sets: Vec<DaemonSet>,
    namespaces: BTreeMap<String, Labels>,
    types: Vec<Catalogued>,
    /// By namespace and name, with their order.
    jobs: BTreeMap<(String, String), (usize, BagOfTasksJob, Checked)>,
    tasks: u64,
    ledger: Ledger,
}

impl Inventory {
    pub fn new(namespace: Option<String>) -> Self {
        let (nodes, used, daemon_sets, namespaces, types, jobs) = Default::default();
        Self {
            namespace,
            now: Timestamp::now().as_millisecond(),
            nodes,
            used,
            daemon_sets,
            namespaces,
            types,
            jobs,
            tasks: 0,
            ledger: Ledger::default(),
        }
    }

    pub fn has_nodes(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub fn job_without_runtime(&self) -> Option<&str> {
        let lacks = |checked: &Checked| checked.groups.iter().any(|group| group.declared().is_none());
        self.jobs.iter().find(|(_, (.., checked))| lacks(checked)).map(|((_, name), _)| name.as_str())
    }

    /// Other kinds do not bear on a plan.
    pub fn add(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        match kind {
            "Node" => self.add_node(parse(object)?)?,
            "Pod" => self.add_pod(&parse(object)?),
            "DaemonSet" => self.daemon_sets.push(parse(object)?),
            "Namespace" => self.add_namespace(&parse(object)?),
            "CloudVmType" => self.add_type(&strict::vm_type(object)?)?,
            "BagOfTasksJob" => self.add_job(strict::job(object)?)?,
            "BurstVm" => {}
            "Job" => note("skipped a Job; only a BagOfTasksJob can be planned"),
            _ => ensure!(
                object["apiVersion"] != API_VERSION,
                "is no kind of Burstline's; they are BagOfTasksJob and CloudVmType"
            ),
        }
        Ok(())
    }

    fn add_node(&mut self, node: Node) -> anyhow::Result<()> {
        let view = node.view()?;
        ensure!(!view.name.is_empty(), "has no metadata.name");
        ensure!(!self.nodes.iter().any(|(known, _)| known.name == view.name), "is given twice");
        ensure!(view.allocatable.contains_key("cpu") || view.is_ready == Some(false), "has no status.allocatable.cpu");
        let speed = view.speed()?;
        self.nodes.push((view, speed));
        Ok(())
    }

    fn add_pod(&mut self, pod: &Pod) {
        if let Some(node) = pod.spec.node_name.clone().filter(|_| !pod.has_ended() && pod.owner().is_none()) {
            combine(self.used.entry(node).or_default(), &pod.spec.requests().unwrap_or_default(), i64::saturating_add);
        }
    }

    fn add_namespace(&mut self, namespace: &Namespace) {
        self.namespaces.entry(namespace.name_any()).or_insert_with(|| namespace.labels().clone());
    }

    fn add_type(&mut self, vm_type: &CloudVmType) -> anyhow::Result<()> {
        ensure!(vm_type.metadata.name.is_some(), "has no metadata.name");
        ensure!(!self.types.iter().any(|known| known.name == vm_type.name_any()), "is given twice");
        self.types.push(vm_type.spec.check(&vm_type.name_any())?);
        Ok(())
    }

    fn add_job(&mut self, job: BagOfTasksJob) -> anyhow::Result<()> {
        let checked = job.check(self.now)?;
        self.tasks += checked.groups.iter().map(|group| u64::from(group.count)).sum::<u64>();
        ensure!(self.tasks <= MOST_TASKS, "passes the limit of {MOST_TASKS} tasks");
        let generated = job.metadata.generate_name.as_ref().map(|prefix| format!("{prefix}{}", self.jobs.len()));
        let name = job.metadata.name.clone().or(generated).context("has no metadata.name")?;
        let key = (job.namespace().unwrap_or_default(), name);
        ensure!(self.jobs.insert(key, (self.jobs.len(), job, checked)).is_none(), "is given twice");
        Ok(())
    }

    /// A type in the manifests stands in for the cluster's of the same name.
    pub async fn add_cluster(
        &mut self,
        connection: &Connection,
        with_history: bool,
        home: Option<String>,
    ) -> anyhow::Result<()> {
        let ((client, namespace), all) = (connection.open().await?, ListParams::default());
        self.namespace = Some(namespace);
        for node in list(&Api::<Node>::all(client.clone()), &all).await? {
            let name = node.name_any();
            self.add_node(node).unwrap_or_else(|error| note(&format!("left out the node {name}: {error}")));
        }
        for vm_type in list(&Api::<CloudVmType>::all(client.clone()), &all).await? {
            if !self.types.iter().any(|known| known.name == vm_type.name_any()) {
                self.add_type(&vm_type)
                    .unwrap_or_else(|error| note(&format!("left out the VM type {}: {error}", vm_type.name_any())));
            }
        }
        fn or_none<K>(listed: anyhow::Result<Vec<K>>) -> Vec<K> {
            listed.inspect_err(|error| note(&format!("{error}; planning without them"))).unwrap_or_default()
        }
        or_none(list(&Api::<Pod>::all(client.clone()), &all).await).iter().for_each(|pod| self.add_pod(pod));
        or_none(list(&Api::<Namespace>::all(client.clone()), &all).await)
            .iter()
            .for_each(|namespace| self.add_namespace(namespace));
        self.daemon_sets.extend(or_none(list(&Api::all(client.clone()), &all).await));
        if with_history {
            let found = ledger::read(client, home).await;
            let unlearned = |error| note(&format!("{error}; quoting on the declared run times alone"));
            self.ledger = found.map_err(unlearned).unwrap_or_default();
        }
        Ok(())
    }

    fn or_default<'a>(&'a self, namespace: &'a str) -> &'a str {
        Some(namespace).filter(|name| !name.is_empty()).or(self.namespace.as_deref()).unwrap_or("default")
    }

    fn placement(&self, rules: &Rules, namespace: &str) -> Arc<Placement> {
        let namespace = self.or_default(namespace);
        let mut labels = self.namespaces.get(namespace).cloned().unwrap_or_default();
        labels.insert("kubernetes.io/metadata.name".into(), namespace.into());
        let barred_hosts =
            (0..).zip(&self.nodes).filter(|(_, (node, _))| !node.admits(rules)).map(|(id, _)| id).collect();
        Arc::new(Placement {
            barred_hosts,
            barred_types: barred_types(self.types.iter(), rules, &labels),
            ..Placement::default()
        })
    }

    pub fn scenario(
        mut self,
        mut trace: Trace,
        follows_submit_times: bool,
        has_estimates: bool,
    ) -> anyhow::Result<Scenario> {
        self.nodes.retain(|(node, _)| node.is_ready != Some(false) && !node.is_cordoned && !node.is_rented());
        let (mut scenario, mut layout) = (Scenario::default(), Layout::default());
        // A quote is for now. A replay's time zero is the top of an hour, so that it is the same every time.
        scenario.clock = if follows_submit_times { 0 } else { self.now };
        (scenario.cluster.experience, scenario.cluster.history) =
            (*self.ledger.experience(), self.ledger.history.clone());
        let mut jobs: Vec<_> = self.jobs.iter().collect();
        jobs.sort_by_key(|(_, (order, ..))| *order);
        let is_one_namespace = jobs.iter().all(|((namespace, _), _)| *namespace == jobs[0].0.0);
        let offered = self
            .nodes
            .iter()
            .map(|(node, _)| &node.allocatable)
            .chain(self.types.iter().map(|vm_type| &vm_type.allocatable));
        let is_offered = |name: &str| offered.clone().any(|amounts| amounts.contains_key(name));
        let mut placements: Vec<(Rules, &String, Arc<Placement>)> = Vec::new();
        for ((namespace, name), (_, job, checked)) in jobs {
            let rules = checked.needs.task_rules();
            let known =
                placements.iter().find(|known| (&known.0, known.1) == (&rules, namespace)).map(|known| known.2.clone());
            let placement = known.unwrap_or_else(|| {
                placements.push((rules.clone(), namespace, self.placement(&rules, namespace)));
                placements[placements.len() - 1].2.clone()
            });
            let tasks = checked.groups.iter().scan(0, |next, group| {
                *next += group.count;
                Some(Tasks {
                    first: *next - group.count,
                    count: group.count,
                    runtime: group.runtime,
                    estimate: group.declared().filter(|_| has_estimates),
                })
            });
            let demand = layout.admit(&checked.needs.demand()?, is_offered).with_context(|| format!("job {name:?}"))?;
            let (deadline, max_cost) = (checked.deadline - self.now, job.spec.max_cost);
            scenario.bags.push(Bag {
                job: scenario.job_names.len(),
                workload: job
                    .workload(self.or_default(namespace), checked.groups.longest_declared().filter(|_| has_estimates)),
                submit: 0,
                deadline,
                demand,
                placement,
                max_cost,
                tasks: tasks.collect(),
            });
            scenario.job_names.push(if is_one_namespace || namespace.is_empty() {
                name.clone()
            } else {
                format!("{namespace}/{name}")
            });
        }
        if !has_estimates {
            trace.jobs.iter_mut().flat_map(|job| &mut job.tasks).for_each(|tasks| tasks.estimate = None);
        }
        self.add_trace(trace, follows_submit_times, &layout, &mut scenario)?;

        for (id, (node, speed)) in (0..).zip(&self.nodes) {
            let used = self.used.get(&node.name).map(|used| layout.vector(used)).unwrap_or_default();
            let capacity = layout.vector(&node.allocatable).combine(&used, |have, used| (have - used).max(0));
            scenario.cluster.hosts.insert(
                id,
                Host {
                    capacity,
                    preemptible: Resources::default(),
                    speed: *speed,
                    open: true,
                    runs: Vec::new(),
                    vm: None,
                },
            );
            scenario.node_names.push(node.name.clone());
        }
        for vm_type in &self.types {
            let mut offer = vm_type.offer(&layout);
            offer.terms.capacity = layout.vector(&DaemonSet::left_by(self.daemon_sets.iter(), vm_type));
            scenario.cluster.offers.push(offer);
            scenario.type_names.push(vm_type.name.clone());
        }
        Ok(scenario)
    }

    fn add_trace(
        &self,
        trace: Trace,
        follows_submit_times: bool,
        layout: &Layout,
        scenario: &mut Scenario,
    ) -> anyhow::Result<()> {
        let mut namespaces: HashMap<String, (Arc<str>, Arc<Placement>)> = HashMap::new();
        let namesakes = trace.namesakes();
        let one_pod: Resources = layout.vector(&[("pods".to_owned(), 1000)].into());
        let from_manifests: HashSet<String> = scenario.job_names.iter().cloned().collect();
        scenario.bags.reserve(trace.jobs.len());
        for job in trace.jobs {
            ensure!(
                from_manifests.is_empty() || !from_manifests.contains(&job.name),
                "the job {:?} is in both the manifests and the trace",
                job.name
            );
            let (namespace, placement) = namespaces.entry(job.namespace.clone()).or_insert_with_key(|name| {
                (self.or_default(name).into(), self.placement(&PodNeeds::default().task_rules(), name))
            });
            let longest = job.tasks.iter().filter_map(|tasks| tasks.estimate).max();
            let workload = Workload::new(namespace.clone(), job.workload.as_deref(), "", longest);
            let submit = if follows_submit_times { job.submit } else { 0 };
            for (milli_cpus, tasks) in split_by_size(&job.tasks) {
                let mut demand = one_pod;
                demand.0[0] = milli_cpus;
                let (job, deadline) = (scenario.job_names.len(), submit + job.window);
                scenario.bags.push(Bag {
                    job,
                    workload: workload.clone(),
                    submit,
                    deadline,
                    demand,
                    placement: placement.clone(),
                    max_cost: None,
                    tasks,
                });
            }
            let is_shared = namesakes.contains(&job.name);
            scenario.job_names.push(if is_shared { format!("{}/{}", job.namespace, job.name) } else { job.name });
        }
        Ok(())
    }
}
