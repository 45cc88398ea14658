//! The objects that have been read, and the scenario that they make.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::budgets::Budgets;
use super::fleet::Fleet;
use super::relations;
use super::setting::{Objects, Setting, or_none};
use super::split_by_size;
use super::strict::{self, parse};
use crate::api::API_VERSION;
use crate::api::job::{BagOfTasksJob, Checked};
use crate::api::needs::PodNeeds;
use crate::api::own_nodes::{OwnNodes, weight_of};
use crate::api::placement::Surroundings;
use crate::api::plain_job::MANAGED_BY;
use crate::api::preemption;
use crate::api::profile::TaskProfile;
use crate::api::quantity::Amounts;
use crate::api::rent_budget::NAME_LABEL;
use crate::api::selectors::{Labels, pod_labels};
use crate::cli::connection::{Connection, list};
use crate::cli::ledger::Home;
use crate::cli::output::note;
use crate::controller::learned::Learned;
use crate::controller::ledger::Ledger;
use crate::planner::{Millis, Scope};
use crate::policy::TaskSet;
use crate::policy::{Limit, Snapshot, Workload};
use crate::simulator::{Bag, Scenario, Tasks};
use crate::snapshot::{Placer, Request, TypeSizes};
use crate::trace::{MOST_TASKS, Size, Trace, USUAL_GPU, is_gpu};

pub struct Inventory {
    /// Of the jobs that name none.
    namespace: Option<String>,
    now: Millis,
    fleet: Fleet,
    objects: Objects,
    namespaces: BTreeMap<String, Labels>,
    weights: BTreeMap<Arc<str>, f64>,
    /// All jobs of these namespaces give way.
    preemptible: HashSet<String>,
    budgets: Budgets,
    /// By namespace and name, with their order.
    jobs: BTreeMap<(String, String), (usize, BagOfTasksJob, Checked)>,
    tasks: u64,
    ledger: Ledger,
    learned: Learned,
}

/// A namespace and a number of GPUs.
type Traced = (Arc<str>, u32);

/// The pods of one job in the manifests, or of all a trace's tasks with one namespace and number of GPUs.
struct Pods {
    profile: TaskProfile,
    amounts: Amounts,
    own_limit: Option<Limit>,
}

fn amounts<const N: usize>(each: [(&str, i64); N]) -> Amounts {
    each.into_iter().filter(|(_, amount)| *amount > 0).map(|(name, amount)| (name.to_owned(), amount)).collect()
}

impl Inventory {
    pub fn new(namespace: Option<String>) -> Self {
        let (fleet, objects, namespaces, jobs) = Default::default();
        Self {
            namespace,
            now: Timestamp::now().as_millisecond(),
            fleet,
            objects,
            namespaces,
            weights: BTreeMap::new(),
            preemptible: HashSet::new(),
            budgets: Budgets::default(),
            jobs,
            tasks: 0,
            ledger: Ledger::default(),
            learned: Learned::default(),
        }
    }

    pub fn has_nodes(&self) -> bool {
        self.fleet.has_nodes()
    }

    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    pub fn job_without_runtime(&self) -> Option<&str> {
        let lacks = |checked: &Checked| checked.groups.iter().any(|group| group.declared().is_none());
        self.jobs.iter().find(|(_, (.., checked))| lacks(checked)).map(|((_, name), _)| name.as_str())
    }

    pub fn add(&mut self, kind: &str, object: Value) -> anyhow::Result<()> {
        match kind {
            "Node" => self.fleet.add_node(object)?,
            "DaemonSet" => self.fleet.add_daemon_set(object)?,
            "DeviceClass" | "ResourceSlice" | "ResourceClaim" => self.fleet.add_devices(kind, object)?,
            "Namespace" => self.add_namespace(&parse(object)?)?,
            "CloudVmType" => self.fleet.add_type(object)?,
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

    fn add_namespace(&mut self, namespace: &Namespace) -> anyhow::Result<()> {
        if let Entry::Vacant(unknown) = self.namespaces.entry(namespace.name_any()) {
            unknown.insert(namespace.labels().clone());
            self.preemptible.extend(preemption::is_offered_in(namespace.annotations())?.then(|| namespace.name_any()));
            self.weights.extend(weight_of(namespace)?.map(|weight| (namespace.name_any().into(), weight)));
        }
        Ok(())
    }

    pub fn keep_to(&mut self, own_nodes: &OwnNodes) {
        self.fleet.keep_to(own_nodes);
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

    pub async fn add_cluster(
        &mut self,
        connection: &Connection,
        with_history: bool,
        home: Option<String>,
    ) -> anyhow::Result<()> {
        let ((client, namespace), all) = (connection.open().await?, ListParams::default());
        self.namespace = Some(namespace);
        self.fleet.add_cluster(&client).await?;
        let asked = self.jobs.values().filter_map(|(.., checked)| checked.needs.requests().ok());
        if asked.flatten().any(|(resource, _)| resource.contains('/')) {
            self.fleet.add_devices_of(&client).await;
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
        self.budgets.add_cluster(&client).await;
        if with_history {
            self.add_stored(&Home::find(client, home).await).await;
        }
        Ok(())
    }

    /// An earlier release keeps what it has learned in its ledger, and its chart lets no one read the other ConfigMap.
    async fn add_stored(&mut self, home: &Home) {
        let unlearned = |error: &anyhow::Error| note(&format!("{error}; quoting on the declared run times alone"));
        let (ledger, learned) = (home.ledger().await, home.learned().await);
        let left = ledger.as_ref().map(Learned::left_in).unwrap_or_default();
        match (&ledger, &learned) {
            (Err(error), Ok(Some(_))) => note(&format!("{error}; a budget counts only what its status says is spent")),
            (Err(error), _) => unlearned(error),
            (Ok(_), Err(error)) if left == Learned::default() => unlearned(error),
            _ => {}
        }
        (self.ledger, self.learned) = (ledger.unwrap_or_default(), learned.ok().flatten().unwrap_or(left));
    }

    fn or_default<'a>(&'a self, namespace: &'a str) -> &'a str {
        Some(namespace).filter(|name| !name.is_empty()).or(self.namespace.as_deref()).unwrap_or("default")
    }

    /// Gives each namespace that a job names the label that the API server would.
    fn label_namespaces(&mut self, traced: &BTreeSet<String>) {
        let named = self.jobs.keys().map(|(namespace, _)| namespace).chain(traced);
        let names: BTreeSet<&str> = named.map(|namespace| self.or_default(namespace)).collect();
        for name in names.into_iter().map(String::from).collect::<Vec<_>>() {
            self.namespaces.entry(name.clone()).or_default().insert(NAME_LABEL.into(), name);
        }
    }

    /// Nodes that are written by hand may state no memory, and then no task that asks for some would fit.
    pub fn drop_unstated_memory(&self, trace: &mut Trace) {
        let mut sizes = trace.jobs.iter_mut().flat_map(|job| &mut job.tasks).filter(|it| it.size.memory > 0).peekable();
        if sizes.peek().is_some() && !self.fleet.resources().contains("memory") {
            sizes.for_each(|tasks| tasks.size.memory = 0);
            let remark = "ignored the tasks' memory, since no node or VM type states its own";
            note(remark);
            trace.notes.push(remark.into());
        }
    }

    pub fn resize_fleet(&mut self, own_nodes: usize) -> anyhow::Result<()> {
        self.fleet.resize(own_nodes)
    }

    /// The namespaces of a trace's tasks, each with the numbers of GPUs that they ask for.
    fn traced(&self, trace: &Trace) -> BTreeSet<Traced> {
        let mut named = BTreeSet::new();
        named.extend(trace.jobs.iter().flat_map(|job| job.tasks.iter().map(|tasks| (&job.namespace, tasks.size.gpus))));
        named.into_iter().map(|(name, gpus)| (self.or_default(name).into(), gpus)).collect()
    }

    /// This comes once, when all has been read.
    pub fn settle(&mut self, trace: &Trace, follows_submit_times: bool) -> Setting {
        self.label_namespaces(&self.traced(trace).into_iter().map(|(name, _)| name.to_string()).collect());
        self.fleet.give_out_devices();
        if follows_submit_times {
            self.fleet.open_every_type();
        } else {
            self.fleet.heed_statuses(self.now);
        }
        std::mem::take(&mut self.objects).settle(self.or_default(""))
    }

    pub fn scenario(
        mut self,
        trace: Trace,
        follows_submit_times: bool,
        has_estimates: bool,
    ) -> anyhow::Result<Scenario> {
        let setting = self.settle(&trace, follows_submit_times);
        self.settled_scenario(&setting, trace, follows_submit_times, has_estimates)
    }

    pub fn settled_scenario(
        &self,
        setting: &Setting,
        mut trace: Trace,
        follows_submit_times: bool,
        has_estimates: bool,
    ) -> anyhow::Result<Scenario> {
        let traced = self.traced(&trace);
        let mut scenario = Scenario {
            cluster: Snapshot {
                experience: self.learned.experience,
                history: self.learned.history.clone(),
                weights: self.weights.clone(),
                ..Snapshot::default()
            },
            node_names: self.fleet.node_names(),
            type_names: self.fleet.type_names(),
            // A quote is for now. A replay's time zero is the top of an hour, so that it is the same every time.
            clock: if follows_submit_times { 0 } else { self.now },
            ..Scenario::default()
        };
        self.budgets.fill(&mut scenario, &self.namespaces, (!follows_submit_times).then_some(&self.ledger));

        let mut fits = self.fill(&mut scenario.cluster, setting, &traced)?;
        // The other own nodes have had their say in the placements. They run nothing, so results leave them out.
        scenario.cluster.hosts.retain(|id, _| *id < scenario.node_names.len() as u64);
        let of_trace = traced.into_iter().zip(fits.split_off(self.jobs.len()));
        self.add_bags(fits, has_estimates, &mut scenario);
        if !has_estimates {
            trace.jobs.iter_mut().flat_map(|job| &mut job.tasks).for_each(|tasks| tasks.estimate = None);
        }
        let sizes = self.fleet.places(&setting.workloads).type_sizes();
        scenario.ruled_out = self.ruled_out(&scenario, &sizes);
        self.add_trace(trace, follows_submit_times, &of_trace.collect(), &sizes, &mut scenario)?;
        let jobs = Vec::from_iter(
            self.jobs_in_order().map(|(namespace, name, _, checked)| (self.or_default(namespace), name, checked)),
        );
        relations::add(&jobs, &self.preemptible, &mut scenario)?;
        Ok(scenario)
    }

    /// For the jobs of the manifests.
    fn ruled_out(&self, scenario: &Scenario, sizes: &TypeSizes) -> BTreeMap<usize, Arc<str>> {
        let given = self.jobs_in_order().zip(&scenario.bags).map(|((.., checked), bag)| {
            (bag.job, sizes.ruled_out(&checked.needs.demand().unwrap_or_default(), &bag.placement).into())
        });
        given.filter(|(_, words): &(_, Arc<str>)| !words.is_empty()).collect()
    }

    /// The resource that a trace's GPUs stand for.
    fn gpu(&self) -> &str {
        let offered = self.fleet.resources();
        offered.iter().copied().find(|name| is_gpu(name)).filter(|_| !offered.contains(USUAL_GPU)).unwrap_or(USUAL_GPU)
    }

    /// As they were given, each with its namespace and name.
    fn jobs_in_order(&self) -> impl Iterator<Item = (&str, &str, &BagOfTasksJob, &Checked)> {
        let mut jobs: Vec<_> = self.jobs.iter().collect();
        jobs.sort_by_key(|(_, (order, ..))| *order);
        jobs.into_iter().map(|((namespace, name), (_, job, checked))| (namespace.as_str(), name.as_str(), job, checked))
    }

    /// Sets the hosts and the offers. Returns a fit for each job in order, and then for each of `traced`.
    fn fill(
        &self,
        cluster: &mut Snapshot,
        setting: &Setting,
        traced: &BTreeSet<Traced>,
    ) -> anyhow::Result<Vec<TaskSet>> {
        let mut of_jobs = Vec::new();
        for (order, (namespace, name, job, checked)) in self.jobs_in_order().enumerate() {
            let namespace = self.or_default(namespace);
            let labels = pod_labels(&job.spec.template.value(), name, &order.to_string());
            of_jobs.push(Pods {
                profile: setting.profile(namespace, &labels, checked.needs.clone()),
                amounts: checked.needs.demand()?,
                own_limit: job.spec.parallel_limit(namespace, name),
            });
        }
        // Admission lets a pod that asks for a GPU onto the nodes that are tainted for it.
        let (gpu, plain) = (self.gpu(), PodNeeds::default());
        let tolerant: PodNeeds = parse(json!({"tolerations": [{"key": gpu, "operator": "Exists"}]}))?;
        let of_trace = Vec::from_iter(traced.iter().map(|(namespace, gpus)| Pods {
            profile: TaskProfile::new(namespace, &Labels::new(), if *gpus > 0 { &tolerant } else { &plain }),
            amounts: amounts([("pods", 1000), (gpu, i64::from(*gpus) * 1000)]),
            own_limit: None,
        }));
        let (places, mut requests) = (self.fleet.places(&setting.workloads), Vec::new());
        // A trace's tasks have no template, and their sizes differ, so no quota is applied to them.
        for (all, quotas) in [(&of_jobs, setting.quotas.iter().collect()), (&of_trace, Vec::new())] {
            let namespaces = self.namespaces.iter().map(|(name, labels)| (name.as_str(), labels)).collect();
            let around = Surroundings { sites: places.sites(), namespaces, quotas, storage: &setting.storage };
            let namespaces = all.iter().map(|pods| pods.profile.pod.namespace.as_str());
            let mut placer = Placer::new(&around, namespaces, || setting.workloads.neighbours());
            requests.extend(all.iter().map(|Pods { profile, amounts, own_limit }| Request {
                namespace: &profile.pod.namespace,
                amounts,
                asks_for_no_cpu: amounts.contains_key("cpu") && !profile.pod.requests.contains_key("cpu"),
                placement: placer.place(profile, own_limit.clone()),
                preempts_below: Some(profile.preempts_below()),
            }));
        }
        Ok(places.fill(cluster, &requests, self.now))
    }

    fn add_bags(&self, fits: Vec<TaskSet>, has_estimates: bool, scenario: &mut Scenario) {
        let is_one_namespace = self.jobs.keys().map(|(namespace, _)| namespace).collect::<HashSet<_>>().len() == 1;
        for ((namespace, name, job, checked), TaskSet { demand, placement }) in self.jobs_in_order().zip(fits) {
            let tasks = checked.groups.iter().scan(0, |next, group| {
                *next += group.count;
                Some(Tasks {
                    first: *next - group.count,
                    count: group.count,
                    runtime: group.runtime,
                    estimate: group.declared().filter(|_| has_estimates),
                })
            });
            scenario.bags.push(Bag {
                job: scenario.job_names.len(),
                workload: job
                    .workload(self.or_default(namespace), checked.groups.longest_declared().filter(|_| has_estimates)),
                submit: 0,
                deadline: job.spec.due(checked.deadline, self.now) - self.now,
                demand,
                placement,
                max_cost: job.spec.max_cost,
                per_pod: checked.per_pod,
                tasks: tasks.collect(),
            });
            let is_clear = is_one_namespace || namespace.is_empty();
            scenario.job_names.push(if is_clear { name.into() } else { format!("{namespace}/{name}") });
        }
    }

    /// `fits` are for pods that ask for neither CPU nor memory.
    fn add_trace(
        &self,
        trace: Trace,
        follows_submit_times: bool,
        fits: &HashMap<Traced, TaskSet>,
        sizes: &TypeSizes,
        scenario: &mut Scenario,
    ) -> anyhow::Result<()> {
        let namesakes = trace.namesakes();
        let from_manifests: HashSet<String> = scenario.job_names.iter().cloned().collect();
        // Many jobs share an answer.
        let (gpu, mut ruled_out) = (self.gpu(), HashMap::<_, Arc<str>>::new());
        scenario.bags.reserve(trace.jobs.len());
        let (is_history, mut fitting) = (!trace.spans.is_empty(), HashMap::new());
        for job in trace.jobs {
            let mut has_a_place = false;
            ensure!(
                from_manifests.is_empty() || !from_manifests.contains(&job.name),
                "the job {:?} is in both the manifests and the trace",
                job.name
            );
            let namespace: Arc<str> = self.or_default(&job.namespace).into();
            let longest = job.tasks.iter().filter_map(|tasks| tasks.estimate).max();
            let workload = Workload::new(namespace.clone(), job.workload.as_deref(), "", longest);
            let submit = if follows_submit_times { job.submit } else { 0 };
            let own_limit = job.at_once.map(|most| {
                let name = format!("the parallelism of {namespace}/{}", job.name);
                Limit { most: most.into(), is_own: true, ..Limit::one_in(Scope::Cluster, name) }
            });
            for (size @ Size { milli_cpus, memory, gpus }, tasks) in split_by_size(&job.tasks) {
                let ((namespace, _), fit) =
                    fits.get_key_value(&(namespace.clone(), gpus)).context("a namespace has no placement")?;
                let TaskSet { mut demand, mut placement } = fit.clone();
                // Every layout begins with these two.
                (demand.0[0], demand.0[1]) = (milli_cpus, memory * 1000);
                own_limit.iter().for_each(|limit| Arc::make_mut(&mut placement).limits.push(limit.clone()));
                has_a_place |= *fitting.entry((size, namespace)).or_insert_with(|| {
                    let (set, cluster) = (TaskSet { demand, placement: placement.clone() }, &scenario.cluster);
                    cluster.hosts.iter().any(|(id, host)| set.fits_host(*id, host))
                        || cluster.offers.iter().enumerate().any(|(at, offer)| set.fits_type(at, offer))
                });
                let words = ruled_out.entry((size, namespace)).or_insert_with(|| {
                    let asked =
                        amounts([("cpu", milli_cpus), ("memory", memory * 1000), (gpu, i64::from(gpus) * 1000)]);
                    sizes.ruled_out(&asked, &placement).into()
                });
                scenario.ruled_out.extend((!words.is_empty()).then(|| (scenario.job_names.len(), words.clone())));
                let (job, deadline) = (scenario.job_names.len(), submit + job.window);
                scenario.bags.push(Bag {
                    job,
                    workload: Workload { namespace: namespace.clone(), ..workload.clone() },
                    submit,
                    deadline,
                    demand,
                    placement,
                    max_cost: None,
                    per_pod: None,
                    tasks,
                });
            }
            scenario.misfits.extend((is_history && !has_a_place).then_some(scenario.job_names.len()));
            let is_shared = namesakes.contains(&job.name);
            scenario.job_names.push(if is_shared { format!("{}/{}", job.namespace, job.name) } else { job.name });
        }
        Ok(())
    }
}
