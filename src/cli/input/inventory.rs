//! The objects that have been read, and the scenario that they make.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use serde_json::Value;

use super::budgets::Budgets;
use super::setting::{Objects, Setting, or_none};
use super::split_by_size;
use super::strict::{self, parse};
use crate::api::API_VERSION;
use crate::api::job::{BagOfTasksJob, Checked};
use crate::api::needs::PodNeeds;
use crate::api::nodes::{Node, NodeView};
use crate::api::own_nodes::{OwnNodes, weight_of};
use crate::api::placement::{Site, Surroundings};
use crate::api::plain_job::MANAGED_BY;
use crate::api::profile::TaskProfile;
use crate::api::quantity::Layout;
use crate::api::rent_budget::NAME_LABEL;
use crate::api::selectors::{Labels, pod_labels};
use crate::api::vm_type::{Catalogued, CloudVmType};
use crate::cli::connection::{Connection, list};
use crate::cli::ledger;
use crate::cli::output::note;
use crate::controller::ledger::Ledger;
use crate::planner::{Millis, Resources};
use crate::policy::{Placement, Snapshot, Workload};
use crate::simulator::{Bag, Scenario, Tasks};
use crate::snapshot::DaemonSet;
use crate::trace::{MOST_TASKS, Trace};

pub struct Inventory {
    /// Of the jobs that name none.
    namespace: Option<String>,
    now: Millis,
    nodes: Vec<(NodeView, f64)>,
    objects: Objects,
    daemon_sets: Vec<DaemonSet>,
    namespaces: BTreeMap<String, Labels>,
    weights: BTreeMap<Arc<str>, f64>,
    types: Vec<Catalogued>,
    budgets: Budgets,
    /// By namespace and name, with their order.
    jobs: BTreeMap<(String, String), (usize, BagOfTasksJob, Checked)>,
    tasks: u64,
    ledger: Ledger,
}

impl Inventory {
    pub fn new(namespace: Option<String>) -> Self {
        let (nodes, objects, daemon_sets, namespaces, types, jobs) = Default::default();
        Self {
            namespace,
            now: Timestamp::now().as_millisecond(),
            nodes,
            objects,
            daemon_sets,
            namespaces,
            weights: BTreeMap::new(),
            types,
            budgets: Budgets::default(),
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

    pub fn add(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        match kind {
            "Node" => self.add_node(parse(object)?)?,
            "DaemonSet" => self.daemon_sets.push(parse(object)?),
            "Namespace" => self.add_namespace(&parse(object)?)?,
            "CloudVmType" => self.add_type(&strict::vm_type(object)?)?,
            "BagOfTasksJob" => self.add_job(strict::job(object)?)?,
            "RentBudget" => self.budgets.add(object)?,
            "BurstVm" | "JobRecord" => {}
            "Job" | "CronJob" => match strict::plain_job(object)? {
                Some(job) => self.add_job(job)?,
                None => note(&format!("skipped a {kind}, whose managedBy is not {MANAGED_BY}")),
            },
            _ if object["apiVersion"] == API_VERSION => {
                bail!("is no kind of Burstline's; they are BagOfTasksJob, CloudVmType and RentBudget")
            }
            _ => self.objects.add(kind, object)?,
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

    fn add_namespace(&mut self, namespace: &Namespace) -> anyhow::Result<()> {
        if let Entry::Vacant(unknown) = self.namespaces.entry(namespace.name_any()) {
            unknown.insert(namespace.labels().clone());
            self.weights.extend(weight_of(namespace)?.map(|weight| (namespace.name_any().into(), weight)));
        }
        Ok(())
    }

    /// Leaves out the nodes that are not free to use.
    pub fn keep_to(&mut self, own_nodes: &OwnNodes) {
        let usable = self.nodes.iter().filter(|(node, _)| !node.is_rented());
        usable.filter_map(|(node, _)| own_nodes.warning(node)).take(1).for_each(|warning| note(&warning));
        self.nodes.retain(|(node, _)| own_nodes.include(&node.labels));
    }

    fn add_type(&mut self, vm_type: &CloudVmType) -> anyhow::Result<()> {
        ensure!(vm_type.metadata.name.is_some(), "has no metadata.name");
        ensure!(!self.types.iter().any(|known| known.name == vm_type.name_any()), "is given twice");
        self.types.push(vm_type.spec.check(&vm_type.name_any())?);
        Ok(())
    }

    pub fn add_job(&mut self, job: BagOfTasksJob) -> anyhow::Result<()> {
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
        let mut objects = std::mem::take(&mut self.objects);
        let namespaces: BTreeSet<&str> = self.jobs.keys().map(|(namespace, _)| self.or_default(namespace)).collect();
        let has_volumes = self.jobs.values().any(|(.., checked)| checked.needs.volumes.is_some());
        objects.add_cluster(&client, namespaces.into_iter().collect(), has_volumes).await;
        self.objects = objects;
        for namespace in or_none(list(&Api::<Namespace>::all(client.clone()), &all).await) {
            let unweighted = |error| note(&format!("the namespace {} has a share of 1: {error}", namespace.name_any()));
            self.add_namespace(&namespace).unwrap_or_else(unweighted);
        }
        self.daemon_sets.extend(or_none(list(&Api::all(client.clone()), &all).await));
        self.budgets.add_cluster(&client).await;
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

    /// Gives each namespace that a job names the label that the API server would.
    fn label_namespaces(&mut self, trace: &Trace) {
        let named = self.jobs.keys().map(|(namespace, _)| namespace).chain(trace.jobs.iter().map(|job| &job.namespace));
        let names: BTreeSet<&str> = named.map(|namespace| self.or_default(namespace)).collect();
        for name in names.into_iter().map(String::from).collect::<Vec<_>>() {
            self.namespaces.entry(name.clone()).or_default().insert(NAME_LABEL.into(), name);
        }
    }

    fn surroundings<'a>(&'a self, setting: &'a Setting) -> Surroundings<'a> {
        let own = (0..).zip(&self.nodes).map(|(id, (node, _))| Site::own(id, node));
        let types = self.types.iter().enumerate().map(|(position, terms)| Site::of_type(position, terms));
        Surroundings {
            sites: own.chain(types).collect(),
            namespaces: self.namespaces.iter().map(|(name, labels)| (name.as_str(), labels)).collect(),
            quotas: setting.quotas.iter().collect(),
            storage: &setting.storage,
        }
    }

    pub fn scenario(
        mut self,
        mut trace: Trace,
        follows_submit_times: bool,
        has_estimates: bool,
    ) -> anyhow::Result<Scenario> {
        self.nodes.retain(|(node, _)| node.is_ready != Some(false) && !node.is_cordoned && !node.is_rented());
        self.label_namespaces(&trace);
        let setting = std::mem::take(&mut self.objects).settle(self.or_default(""));
        // A quote is for now. A replay's time zero is the top of an hour, so that it is the same every time.
        let mut scenario = Scenario { clock: if follows_submit_times { 0 } else { self.now }, ..Scenario::default() };
        (scenario.cluster.experience, scenario.cluster.history) =
            (*self.ledger.experience(), self.ledger.history.clone());
        self.budgets.fill(&mut scenario, &self.namespaces, (!follows_submit_times).then_some(&self.ledger));
        let mut jobs: Vec<_> = self.jobs.iter().collect();
        jobs.sort_by_key(|(_, (order, ..))| *order);
        let is_one_namespace = jobs.iter().all(|((namespace, _), _)| *namespace == jobs[0].0.0);
        let offered = self
            .nodes
            .iter()
            .map(|(node, _)| &node.allocatable)
            .chain(self.types.iter().map(|vm_type| &vm_type.allocatable));
        let is_offered = |name: &str| offered.clone().any(|amounts| amounts.contains_key(name));
        let demands = jobs.iter().map(|(_, (.., checked))| checked.needs.demand()).collect::<Result<Vec<_>, _>>()?;
        let layout = Layout::for_jobs(
            jobs.iter().map(|((namespace, _), _)| self.or_default(namespace)).zip(&demands),
            is_offered,
        );
        let (around, neighbours) = (self.surroundings(&setting), Vec::from_iter(setting.workloads.neighbours()));
        let mut shared: Vec<(TaskProfile, Arc<Placement>)> = Vec::new();
        // The scheduler evicts the lowest priorities first, so below every job's, it never picks a task.
        let mut preempts_below = if trace.jobs.is_empty() { i32::MAX } else { 0 };
        for (((namespace, name), (order, job, checked)), amounts) in jobs.into_iter().zip(&demands) {
            let labels = pod_labels(&job.spec.template.value(), name, &order.to_string());
            let profile = setting.profile(self.or_default(namespace), &labels, checked.needs.clone());
            preempts_below = preempts_below.min(profile.preempts_below());
            let is_plain = around.is_plain(&profile, &neighbours);
            let known = shared.iter().find(|(other, _)| is_plain && other.has_rules_of(&profile));
            let mut placement = known.map(|(_, placement)| placement.clone()).unwrap_or_else(|| {
                let placement = Arc::new(around.placement(&profile, &neighbours));
                shared.extend(is_plain.then(|| (profile, placement.clone())));
                placement
            });
            if let Some(limit) = job.spec.parallel_limit(self.or_default(namespace), name) {
                Arc::make_mut(&mut placement).limits.push(limit);
            }
            let tasks = checked.groups.iter().scan(0, |next, group| {
                *next += group.count;
                Some(Tasks {
                    first: *next - group.count,
                    count: group.count,
                    runtime: group.runtime,
                    estimate: group.declared().filter(|_| has_estimates),
                })
            });
            let demand = layout.demand(amounts, is_offered);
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
                per_pod: checked.per_pod,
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
        // A trace's tasks have no template, and their sizes differ, so no quota is applied to them.
        let unlimited = Surroundings { quotas: Vec::new(), ..around };
        let placement_in = |namespace: &str| {
            Arc::new(
                unlimited.placement(&TaskProfile::new(namespace, &Labels::new(), &PodNeeds::default()), &neighbours),
            )
        };
        self.add_trace(trace, follows_submit_times, &layout, placement_in, &mut scenario)?;

        for (bag, amounts) in scenario.bags.iter_mut().zip(&demands) {
            for (name, each) in layout.beyond(amounts).filter(|(name, _)| is_offered(name)) {
                let stock = self.places(&setting, preempts_below, &Layout::of_only(name));
                Arc::make_mut(&mut bag.placement).ration(name, each, &stock);
            }
        }
        let Snapshot { hosts, offers, .. } = self.places(&setting, preempts_below, &layout);
        (scenario.cluster.hosts, scenario.cluster.offers) = (hosts, offers);
        scenario.cluster.weights = self.weights.clone();
        scenario.node_names = self.nodes.iter().map(|(node, _)| node.name.clone()).collect();
        scenario.type_names = self.types.iter().map(|vm_type| vm_type.name.clone()).collect();
        Ok(scenario)
    }

    /// The own nodes and the offers.
    fn places(&self, setting: &Setting, preempts_below: i32, layout: &Layout) -> Snapshot {
        let hosts =
            self.nodes.iter().map(|(node, speed)| setting.workloads.host_on(node, *speed, preempts_below, layout));
        let offer = |vm_type: &Catalogued| {
            let mut offer = vm_type.offer(layout);
            offer.terms.capacity = layout.vector(&DaemonSet::left_by(self.daemon_sets.iter(), vm_type));
            offer
        };
        Snapshot {
            hosts: (0..).zip(hosts).collect(),
            offers: self.types.iter().map(offer).collect(),
            ..Snapshot::default()
        }
    }

    fn add_trace(
        &self,
        trace: Trace,
        follows_submit_times: bool,
        layout: &Layout,
        placement_in: impl Fn(&str) -> Arc<Placement>,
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
            let (namespace, placement) = namespaces
                .entry(job.namespace.clone())
                .or_insert_with_key(|name| (self.or_default(name).into(), placement_in(self.or_default(name))));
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
                    per_pod: None,
                    tasks,
                });
            }
            let is_shared = namesakes.contains(&job.name);
            scenario.job_names.push(if is_shared { format!("{}/{}", job.namespace, job.name) } else { job.name });
        }
        Ok(())
    }
}
