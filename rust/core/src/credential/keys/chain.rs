//! Which certificates of a file sign tokens. A leaf does; the authorities above it must not be able to.

use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};

pub(super) type Certificate = CertificateInner<Raw>;

/// Says of each certificate whether it is to be left out. Their order does not matter. A bare key
/// in the same file may be the leaf's.
pub(super) fn is_authority(certificates: &[Certificate], has_bare_key: bool) -> Vec<bool> {
    let has_issued = |issuer: &Certificate| {
        let name = issuer.tbs_certificate().subject();
        certificates.iter().any(|other| !is_self_issued(other) && other.tbs_certificate().issuer() == name)
    };
    let (issuers, rest): (Vec<&Certificate>, Vec<&Certificate>) = certificates.iter().partition(|own| has_issued(own));
    let has_leaf = rest.iter().any(|own| may_issue(own) != Some(true));
    let has_issued_one = rest.iter().any(|own| !is_self_issued(own));
    let judge = |own: &Certificate| match may_issue(own) {
        _ if issuers.iter().any(|issuer| std::ptr::eq(*issuer, own)) => true,
        Some(false) => false,
        Some(true) if has_leaf => true,
        Some(true) if has_bare_key && !is_self_issued(own) => true,
        // `openssl req -x509` marks every certificate as an authority, and old roots have no mark.
        // So one that signed itself is taken for a root only beside one that did not.
        Some(true) | None => is_self_issued(own) && has_issued_one,
    };
    certificates.iter().map(judge).collect()
}

fn is_self_issued(certificate: &Certificate) -> bool {
    certificate.tbs_certificate().issuer() == certificate.tbs_certificate().subject()
}

/// Whether its extensions let it sign certificates, if it has any.
fn may_issue(certificate: &Certificate) -> Option<bool> {
    let signed = certificate.tbs_certificate();
    signed.extensions()?;
    let is_ca = matches!(signed.get_extension::<BasicConstraints>(), Ok(Some((_, constraints))) if constraints.ca);
    Some(is_ca || matches!(signed.get_extension::<KeyUsage>(), Ok(Some((_, usage))) if usage.key_cert_sign()))
}
