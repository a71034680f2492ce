//! What the upstream is told about the caller.

use super::Admission;
use super::valid::Valid;
use crate::gate::Policy;
use crate::http::edits::Edits;
use crate::http::header;

pub(super) fn set_headers(admission: &Admission, policy: &Policy, edits: &mut Edits) {
    let mut set = |name: &str, value: &str| {
        if !value.is_empty() {
            edits.set(name, value);
        }
    };
    let identity = match admission {
        Admission::Authenticated(valid) => valid.identity(),
        Admission::Public => return set(header::METHOD, admission.method()),
        Admission::Preflight => return,
    };
    set(header::USER, &identity.user);
    set(header::SCOPES, &identity.scopes);
    set(header::METHOD, admission.method());
    if identity.api_key.is_some() {
        set(header::KEY_NAME, &identity.user);
        set(header::KEY_SCOPES, &identity.scopes);
    }
    for (value, (_, header)) in identity.claims.iter().zip(&policy.claim_outputs) {
        header.iter().for_each(|name| set(name, value));
    }
}

/// The value that `{key}` is about to get, if it is one of `{http.auth.user.*}`.
pub(super) fn user_placeholder<'a>(key: &str, valid: Option<&'a Valid>, policy: &Policy) -> Option<&'a [u8]> {
    let name = key.strip_prefix("http.auth.user.")?;
    let Some(valid) = valid else { return Some(b"") };
    let identity = valid.identity();
    let claim = || identity.claims.get(policy.claim_outputs.iter().position(|(own, _)| own == name)?);
    Some(match name {
        "id" => identity.user.as_bytes(),
        "scopes" => identity.scopes.as_bytes(),
        "audience" => valid.audience(),
        "method" => identity.method.name().as_bytes(),
        _ => claim().map_or(b"", |value| value.as_bytes()),
    })
}
