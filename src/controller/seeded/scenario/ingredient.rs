//! All that a seed can draw. Any of it can be left out of a seed, which leaves the rest of the draw as it was.

macro_rules! ingredients {
    ($($group:ident: $($(#[$doc:meta])* $name:ident),*;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Ingredient {
            $($($(#[$doc])* $name,)*)*
        }

        $(pub const $group: &[Ingredient] = &[$(Ingredient::$name),*];)*

        pub const GROUPS: &[&[Ingredient]] = &[$($group),*];
    };
}

ingredients! {
    CLUSTER_FEATURES:
        TwoTeams, Shares,
        /// The first team's namespace is preemptible.
        PreemptibleTeam,
        NoOwnNodes, MixedSpeeds, TaintedNode, OffLimitsNode, OtherPods, DaemonSet, PodQuota,
        /// Admission puts a container before each task's.
        Proxy,
        SecondType, SpotType,
        /// Only the second team may rent the second type.
        ReservedType,
        HourlyBilling, ClockBilling, FewVms, MaxLifetime,
        /// The cloud lists a new VM only after a while.
        LateListing,
        RentCeiling, Budget, Store, MonthTurns, InvalidJob, FirstJob, SecondJob, ThirdJob, FourthJob;
    JOB_FEATURES:
        PlainJob, NoDeadline, NonIndexed, LimitPerIndex, ActiveDeadline, NoRetries, MaxCost, OwnNodesOnly, MaxParallel,
        FailWhenLate, MaxFailedTasks, FailurePolicy, Ttl, TasksPerPod, SeveralGroups, Items, OutOfReach, UnevenTimes,
        TimeUnknown, TimeTooLong, TimeTooShort, WideTasks, NoCpuRequest, Gpus, ZoneSelector, NodeAffinity, ZonalVolume,
        Toleration, AntiAffinity, HostPort, TopologySpread, LongGrace, TaskTimeout, ClockDeadline, Preemptible,
        /// It is preemptible, with long tasks and much time.
        Backlog,
        /// It comes after the job before it in its namespace.
        AfterAnother,
        /// Its tasks ask for ephemeral storage, which Nodes report and no VM type states.
        DiskRequest,
        /// It is a run, whose pods a workflow tool makes.
        Workflow,
        /// Its tool shows it in three stages.
        Stages,
        /// Its tool deletes a pod once it has seen its end, and does not mark it as Argo does.
        ToolDeletesPods,
        /// The next job is another run of its workflow.
        RunsAgain,
        BadAnnotation;
    JOB_MISHAPS:
        FlakyTasks, BrokenTask, AllTasksFail, Straggler,
        /// Some tasks need twice the memory that they ask for, which `maxMemory` allows.
        MemoryHogs,
        /// One task needs more than `maxMemory`.
        EndlessMemory,
        /// The kubelet never gets past creating the job's containers.
        NeverStarts;
    TASK_MISHAPS:
        TaskHangs, TasksSlowDown, TasksSpeedUp, PodDeleted, PodEvicted, RegistryDown;
    NODE_MISHAPS:
        /// A node is not ready for some seconds, while its containers run on.
        NodeBlip,
        /// The same for minutes.
        NodeDown,
        /// Every task fails at once on one own node, or on one VM.
        BadNode, BadVm,
        NodeDrained, NodeVanishes, VmLost;
    CLOUD_MISHAPS:
        NoCapacity, CloudQuota, CloudThrottles, CloudDown, VmNeverJoins, SlowRelease;
    CALL_MISHAPS:
        AdmissionDown, ApiDown, SlowCalls, LostAnswers, WatchLag, WatchesExpire;
    CONTROLLER_MISHAPS:
        ControllerKilled, ControllerAway, LedgerDeleted, LedgerEmptied,
        /// The controller restarts on a ledger that cannot be read, until someone restores it.
        LedgerDamaged;
    STORE_MISHAPS:
        StoreDown, StoreSlow, StoreFull;
    USER_MISHAPS:
        DeadlineMoved, JobSuspended, JobDeleted, JobCancelled, JobShrunk, BudgetCut,
        /// Someone runs `burstline drain`.
        RentStopped,
        RecordDeleted;
}

impl Ingredient {
    pub fn all() -> impl Iterator<Item = Self> {
        GROUPS.iter().flat_map(|group| group.iter().copied())
    }

    pub fn is_mishap(self) -> bool {
        self >= JOB_MISHAPS[0]
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ingredients(u128);

impl Ingredients {
    pub fn has(self, one: Ingredient) -> bool {
        self.0 >> one as u32 & 1 == 1
    }

    pub fn has_any(self, some: &[Ingredient]) -> bool {
        some.iter().any(|one| self.has(*one))
    }

    pub fn with(self, more: impl IntoIterator<Item = Ingredient>) -> Self {
        Self(more.into_iter().fold(self.0, |bits, one| bits | 1 << one as u32))
    }

    pub fn iter(self) -> impl Iterator<Item = Ingredient> {
        Ingredient::all().filter(move |one| self.has(*one))
    }
}

impl FromIterator<Ingredient> for Ingredients {
    fn from_iter<I: IntoIterator<Item = Ingredient>>(some: I) -> Self {
        Self::default().with(some)
    }
}

impl std::fmt::Display for Ingredients {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.iter().map(|one| format!("{one:?}")).collect::<Vec<_>>().join(","))
    }
}

impl std::str::FromStr for Ingredients {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let find = |name: &str| Ingredient::all().find(|one| format!("{one:?}") == name);
        let names = text.split(',').filter(|name| !name.is_empty());
        names.map(|name| find(name).ok_or_else(|| format!("there is no ingredient {name}"))).collect()
    }
}
