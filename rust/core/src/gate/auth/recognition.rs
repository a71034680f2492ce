//! Whether a credential is one of this block's, be it valid or not.

use super::Auth;
use crate::base::json::Claims;
use crate::credential::api_key::KeyHash;
use crate::credential::identity::audiences_in;
use crate::credential::jwt::Jwt;
use crate::credential::keys::KeySet;
use crate::gate::source::Source;
use crate::http::refusal::Reason;
use std::sync::Arc;

impl Auth {
    pub(in crate::gate) fn sources(&self) -> &[Source] {
        &self.policy.sources
    }

    pub(in crate::gate) fn takes_keys(&self) -> bool {
        self.has_admin_token() || self.api_keys.is_some() || self.policy.takes_stored_keys
    }

    pub(in crate::gate) fn has_admin_token(&self) -> bool {
        self.admin_token.is_some()
    }

    pub(in crate::gate) fn knows_key(&self, hash: &KeyHash) -> bool {
        self.admin_token.as_ref().is_some_and(|token| token.has_hash(hash))
            || self.api_keys.as_ref().is_some_and(|keys| keys.knows(hash))
            || self.stored_keys().is_some_and(|keys| keys.find(hash).is_some())
    }

    pub(in crate::gate) fn has_own_secret_for(&self, jwt: &Jwt) -> bool {
        self.has_own_keys && self.keys.has_general_signature(jwt)
    }

    pub(in crate::gate) fn could_want_audience(&self, audience: &str) -> bool {
        self.policy.audiences.iter().any(|wanted| wanted.could_match(audience))
    }

    pub(in crate::gate) fn could_want_audience_in(&self, claims: &Claims) -> bool {
        audiences_in(self.policy.claim_rules.audience_in(claims)).iter().any(|own| self.could_want_audience(own))
    }

    /// Whether one of its keys has signed the token, or may have. The error has the sets to fetch first.
    pub(in crate::gate) fn may_have_signed(
        &self,
        jwt: &Jwt,
        claims: &Claims,
        may_fetch: bool,
    ) -> Result<bool, Vec<Arc<KeySet>>> {
        let issuer = claims.get("iss").and_then(|issuer| issuer.string());
        let Err(refusal) = self.keys.verify(jwt, issuer.as_deref()) else { return Ok(true) };
        let sets = self.keys.worth_fetching(jwt, issuer.as_deref());
        if may_fetch && !sets.is_empty() { Err(sets) } else { Ok(refusal.reason == Reason::Unavailable) }
    }
}
