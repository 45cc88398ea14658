//! EC2's errors, by the reaction that they need.

use aws_sdk_ec2::error::{ProvideErrorMetadata, SdkError};

use crate::cloud::{CloudError, ErrorKind};

/// `status` is that of the HTTP response.
fn kind_of(code: &str, status: u16) -> ErrorKind {
    match code {
        // Unsupported often means that one zone lacks the type.
        "Unsupported" | "SpotMaxPriceTooLow" | "InsufficientFreeAddressesInSubnet" => ErrorKind::NoCapacity,
        _ if code.contains("Capacity") && !code.starts_with("Invalid") => ErrorKind::NoCapacity,
        "RequestLimitExceeded" | "RequestResourceCountExceeded" | "Throttling" | "ThrottlingException" => {
            ErrorKind::Throttled
        }
        "MaxSpotInstanceCountExceeded" => ErrorKind::Quota,
        _ if code.ends_with("LimitExceeded") => ErrorKind::Quota,
        "UnauthorizedOperation" | "OptInRequired" | "PendingVerification" | "Blocked" => ErrorKind::Denied,
        "InvalidClientTokenId" | "SignatureDoesNotMatch" | "SsmAccessDenied" => ErrorKind::Denied,
        _ if code.starts_with("AuthFailure") => ErrorKind::Denied,
        // The first means "not yet" soon after a launch, and the others that the token has launched something.
        "InvalidInstanceID.NotFound" => ErrorKind::Unavailable,
        _ if code.starts_with("Idempotent") => ErrorKind::Unavailable,
        // EC2 has hundreds of codes. With a status of 4xx it has turned the request down, so nothing was launched.
        _ => match status {
            401 | 403 => ErrorKind::Denied,
            408 => ErrorKind::Unavailable,
            429 => ErrorKind::Throttled,
            400..500 => ErrorKind::Misconfigured,
            _ => ErrorKind::Unavailable,
        },
    }
}

pub fn classify<E: ProvideErrorMetadata + std::error::Error + 'static>(error: SdkError<E>) -> CloudError {
    if let Some(code) = error.code() {
        let status = error.raw_response().map_or(0, |response| response.status().as_u16());
        return CloudError::new(kind_of(code, status), format!("{code}: {}", error.message().unwrap_or_default()));
    }
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    let message = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
    // Without credentials nothing was sent.
    let is_unsent = matches!(error, SdkError::DispatchFailure(_)) && message.contains("credential");
    CloudError::new(if is_unsent { ErrorKind::Denied } else { ErrorKind::Unavailable }, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_error_code_gets_the_reaction_that_it_needs() {
        for (code, kind) in [
            ("InsufficientInstanceCapacity", ErrorKind::NoCapacity),
            ("Unsupported", ErrorKind::NoCapacity),
            ("ReservationCapacityExceeded", ErrorKind::NoCapacity),
            ("UnsupportedOperation", ErrorKind::Misconfigured),
            ("InstanceLimitExceeded", ErrorKind::Quota),
            ("VcpuLimitExceeded", ErrorKind::Quota),
            ("RequestLimitExceeded", ErrorKind::Throttled),
            ("UnauthorizedOperation", ErrorKind::Denied),
            ("SsmAccessDenied", ErrorKind::Denied),
            ("SsmInvalidParameter", ErrorKind::Misconfigured),
            ("InvalidLaunchTemplateName.NotFoundException", ErrorKind::Misconfigured),
            ("InvalidInstanceID.NotFound", ErrorKind::Unavailable),
            ("IdempotentParameterMismatch", ErrorKind::Unavailable),
            ("EncryptedVolumesNotSupported", ErrorKind::Misconfigured),
        ] {
            assert_eq!(kind_of(code, 400), kind, "{code}");
        }
    }

    #[test]
    fn an_unknown_code_may_have_launched_only_if_its_status_is_no_refusal() {
        use ErrorKind::{Denied, Misconfigured, Throttled, Unavailable};
        let kinds = [400, 403, 408, 429, 500, 503].map(|status| kind_of("SomethingNew", status));
        assert_eq!(kinds, [Misconfigured, Denied, Unavailable, Throttled, Unavailable, Unavailable]);
        assert_eq!(kind_of("InsufficientInstanceCapacity", 500), ErrorKind::NoCapacity);
    }
}
