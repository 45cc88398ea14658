//! Why a launch failed, by the reaction that it needs. Each of Karpenter's clouds has words of its own.

use crate::cloud::ErrorKind;

/// These reasons stand for many causes, and leave the rest to the message. The last two are Azure's.
const VAGUE: [&str; 3] = ["InsufficientCapacityError", "CreateInstanceFailed", "AsyncProvisioningError"];
/// Azure's messages have one of these when it has no room.
const NO_ROOM: [&str; 4] = ["unable to allocate", "sku is unavailable", "allocationfailed", "skunotavailable"];

pub fn kind_of(reason: &str, message: &str) -> ErrorKind {
    let message = if VAGUE.contains(&reason) { message.to_lowercase() } else { String::new() };
    match reason {
        "RequestLimitExceeded" => ErrorKind::Throttled,
        "InternalError" => ErrorKind::Unavailable,
        "Unauthorized" => ErrorKind::Denied,
        _ if reason.ends_with("Exceeded") || reason.ends_with("QuotaReached") || message.contains(" quota") => {
            ErrorKind::Quota
        }
        _ if reason.starts_with("Insufficient") || reason.ends_with("AllocationFailure") => ErrorKind::NoCapacity,
        _ if reason == "SKUNotAvailable" || NO_ROOM.iter().any(|words| message.contains(words)) => {
            ErrorKind::NoCapacity
        }
        _ => ErrorKind::Misconfigured,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn azures_shortages_are_told_from_its_other_failures() {
        for (reason, message, kind) in [
            ("SubscriptionQuotaReached", "", ErrorKind::Quota),
            ("RegionalQuotaReached", "", ErrorKind::Quota),
            ("AllocationFailure", "", ErrorKind::NoCapacity),
            ("OverconstrainedZonalAllocationFailure", "", ErrorKind::NoCapacity),
            ("SKUNotAvailable", "", ErrorKind::NoCapacity),
            ("CreateInstanceFailed", "subscription level spot vCPU quota for D4 has been reached", ErrorKind::Quota),
            ("CreateInstanceFailed", "the requested SKU is unavailable", ErrorKind::NoCapacity),
            ("CreateInstanceFailed", "no such subnet", ErrorKind::Misconfigured),
            ("AsyncProvisioningError", "Failed to register: unable to allocate resources", ErrorKind::NoCapacity),
            ("AsyncProvisioningError", "Failed to register: VMExtensionProvisioningError", ErrorKind::Misconfigured),
            ("InsufficientCapacityError", "regional on-demand vCPU quota limit", ErrorKind::Quota),
            ("InsufficientCapacityError", "all requested instance types were unavailable", ErrorKind::NoCapacity),
            ("LaunchFailed", "cannot read the quota", ErrorKind::Misconfigured),
        ] {
            assert_eq!(kind_of(reason, message), kind, "{reason}: {message}");
        }
    }
}
