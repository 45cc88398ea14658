//! The faults that the world is known to find, by cause. One that is mended leaves the list.

use super::oracles::verdict::Check::{self, *};
use super::scenario::ingredient::Ingredient::{self, *};

pub struct Known {
    pub fault: &'static str,
    /// The fault needs one of these. A few need none, and only their rate then bounds what they can hide.
    pub causes: &'static [Ingredient],
    pub checks: &'static [Check],
    /// It shows in at most about this many of 10,000 seeds. A run fails if it shows much more often.
    pub rate: u32,
}

pub const KNOWN: &[Known] = &[
    Known {
        fault: "A task is tried for ever if maxMemory is no whole number of bytes",
        causes: &[EndlessMemory],
        checks: &[BoundedRetries],
        rate: 130,
    },
    Known {
        fault: "A container before the task's is taken for the task's",
        causes: &[Proxy],
        checks: &[FairFailures, RecordedFirst, BoundedRetries],
        rate: 39,
    },
    Known { fault: "Retries go back to a bad node", causes: &[BadNode, BadVm], checks: &[FairFailures], rate: 116 },
    Known {
        fault: "A Job's pods count as failed sooner than they tolerate a lost node",
        causes: &[NodeBlip, NodeDown, NodeVanishes],
        checks: &[FairFailures],
        rate: 21,
    },
    Known {
        fault: "VMs are bought as soon as a node is not ready",
        causes: &[NodeBlip],
        checks: &[OwnNodesFirst, NoWaste],
        rate: 3,
    },
    Known {
        fault: "A job stays refused for minutes after admission is back",
        causes: &[AdmissionDown],
        checks: &[TrueReason, OnTime],
        rate: 36,
    },
    Known {
        fault: "A VM that is taken from a task bars its type",
        causes: &[MaxLifetime],
        checks: &[TrueReason, OnTime],
        rate: 18,
    },
    Known {
        fault: "A job that only fails rents on, and says OnTrack",
        causes: &[AllTasksFail],
        checks: &[SaysWhy, UsefulVms],
        rate: 108,
    },
    Known {
        fault: "Caps cut tasks off, and projections pass over them",
        causes: &[MaxCost, Budget],
        checks: &[NoCutOff, NotTooEarly],
        rate: 30,
    },
    Known {
        fault: "Nodes and types stay barred after an image can be pulled again",
        causes: &[RegistryDown],
        checks: &[TrueReason, OnTime],
        rate: 33,
    },
    Known {
        fault: "A job that can run nowhere keeps its namespace's quota from the others",
        causes: &[PodQuota],
        checks: &[Finishes],
        rate: 8,
    },
    Known {
        fault: "Pods that never start hold their cores, and their job says OnTrack",
        causes: &[NeverStarts],
        checks: &[SaysWhy, OnTime, NotTooEarly],
        rate: 61,
    },
    Known { fault: "activeDeadlineSeconds is not planned for", causes: &[ActiveDeadline], checks: &[OnTime], rate: 59 },
    Known {
        fault: "A task that asks for no CPU waits for a whole one",
        causes: &[NoCpuRequest],
        checks: &[Finishes, TrueReason, OnTime],
        rate: 15,
    },
    Known {
        fault: "A VM is bought for a job that will fail before it joins",
        causes: &[FailWhenLate],
        checks: &[UsefulVms],
        rate: 12,
    },
    Known {
        fault: "A job that may not rent is projected behind a backlog that it overtakes",
        causes: &[OwnNodesOnly, MaxCost, Budget],
        checks: &[NotTooLate],
        rate: 50,
    },
    Known {
        fault: "Projections leave out VM time that is already paid for",
        causes: &[HourlyBilling],
        checks: &[NotTooLate],
        rate: 56,
    },
    Known {
        fault: "A Job with no deadline keeps its first projection",
        causes: &[NoDeadline],
        checks: &[NotTooEarly, NotTooLate],
        rate: 27,
    },
    Known {
        fault: "Tasks that overrun before any has ended set off a burst of VMs",
        causes: &[TimeUnknown, TimeTooShort],
        checks: &[NoWaste],
        rate: 8,
    },
    Known {
        fault: "A job with no run time says NotEnoughCapacity while VMs are to be had",
        causes: &[TimeUnknown],
        checks: &[TrueReason],
        rate: 12,
    },
    Known {
        fault: "Tasks of uneven length can end just late when jobs compete",
        causes: &[UnevenTimes],
        checks: &[OnTime],
        rate: 8,
    },
    Known {
        fault: "Projections are too early under a topology spread",
        causes: &[TopologySpread],
        checks: &[NotTooEarly],
        rate: 12,
    },
    Known { fault: "Other projections are far too late", causes: &[], checks: &[NotTooLate], rate: 100 },
    Known { fault: "Other projections are far too early", causes: &[], checks: &[NotTooEarly], rate: 30 },
    Known {
        fault: "Margins on tight jobs buy more VMs than they need",
        causes: &[],
        checks: &[NoWaste, OwnNodesFirst],
        rate: 33,
    },
];
