//! Whether a token, a key or a session cookie is genuine, and whom it stands for.

use super::Auth;
use super::cache::Verified;
use super::stop::Stop;
use crate::base::json::{Claims, Json};
use crate::base::time::Time;
use crate::credential::identity::{ClaimRules, Identity, Method};
use crate::credential::jwt::{Jwt, MAX_TOKEN_BYTES, looks_like_jwt};
use crate::credential::keys::OpenIssuer;
use crate::credential::revocation::{Kind, Topic};
use crate::credential::user::ADMIN_USER;
use crate::gate::source::Source;
use crate::http::refusal::{Reason, Refusal};
use sha2::{Digest as _, Sha256};
use std::sync::Arc;

pub(super) const OPEN_ISSUER: Refusal =
    Reason::WrongIssuer.because("anyone can get a token from this issuer, and no require_claim says whose may come in");

pub(super) const UNKNOWN_KEY: Refusal =
    Reason::UnknownKey.because("the credential is not a key that is accepted here; keys are never read from a URL");

impl Auth {
    pub(super) fn verify(&self, text: &[u8], source: &Source, may_fetch: bool) -> Result<Arc<Verified>, Stop> {
        // Read first, so that what old keys verified is never filed as new.
        let generation = self.generation_for(text);
        Ok(Verified::new(self.identify(text, source, may_fetch)?, text, generation))
    }

    /// What the present keys have made of a credential, if anything.
    pub(super) fn recall(&self, text: &[u8], source: &Source) -> Option<Arc<Verified>> {
        self.cache.get(text, self.generation_for(text)).filter(|cached| source.may_carry(cached.identity.method))
    }

    /// Its time of issue is noted so that a later revocation reaches it, however far its issuer's
    /// clock is ahead of ours by then. A key's date is the operator's text, and no clock's reading.
    pub(super) fn remember(&self, verified: &Arc<Verified>, route_name: &[u8], now: Time) {
        let identity = &verified.identity;
        if !identity.method.is_key() {
            let marks = identity.marks().filter(|mark| mark.kind != Kind::Id);
            let topics = marks.map(|mark| (Topic::Mark(mark.kind, mark.value), mark.issued));
            for (topic, issued) in topics.chain([(Topic::Name(route_name), identity.got_audience())]) {
                self.edge.revocations.issue_times.note(topic, issued, now);
            }
        }
        self.cache.insert(verified.clone());
    }

    /// Rises with any change to a key, which makes all that is cached out of date.
    pub(super) fn key_generation(&self) -> u64 {
        self.keys.generation() + self.api_keys.as_ref().map_or(0, |keys| keys.generation())
    }

    fn identify(&self, text: &[u8], source: &Source, may_fetch: bool) -> Result<Identity, Stop> {
        if *source == Source::Session {
            return self.verify_session(text, may_fetch);
        }
        if self.takes_keys() && text.len() <= MAX_TOKEN_BYTES {
            if source.may_carry(Method::ApiKey)
                && let Some(identity) = self.verify_key(text)
            {
                return Ok(identity);
            }
            if self.policy.audiences.is_empty() || !looks_like_jwt(text) {
                return Err(UNKNOWN_KEY.into());
            }
        }
        self.verify_token(text, may_fetch)
    }

    fn verify_key(&self, text: &[u8]) -> Option<Identity> {
        let (hash, rules) = (Sha256::digest(text).into(), &self.policy.claim_rules);
        if self.admin_token.as_ref().is_some_and(|token| token.has_hash(&hash)) {
            return Some(Identity::without_claims(Method::Admin, ADMIN_USER, "", rules));
        }
        let in_file = self.api_keys.as_ref().and_then(|keys| keys.find(&hash));
        Some(Identity::from_api_key(in_file.or_else(|| self.stored_keys()?.find(&hash))?, rules))
    }

    pub(super) fn verify_token(&self, token: &[u8], may_fetch: bool) -> Result<Identity, Stop> {
        let jwt = Jwt::parse(token)?;
        let claims = Claims::parse(&jwt.payload);
        let issuer = claims.as_ref().and_then(|claims| claims.get("iss")?.string());
        let issuer = issuer.as_deref();
        let signed_by = self.keys.verify(&jwt, issuer).map_err(|refusal| {
            Stop::unless_fetched(refusal, if may_fetch { self.keys.worth_fetching(&jwt, issuer) } else { Vec::new() })
        })?;
        let claims = claims.as_ref().ok_or(Reason::Malformed.because("the token's claims are not a JSON object"))?;
        let is_its_tid = |tenant| claims.get("tid").and_then(Json::string).as_deref() == Some(tenant);
        if !self.keys.tenant_of(issuer).is_none_or(is_its_tid) {
            return Err(Reason::WrongIssuer.because("the token's iss is not that of its tid").into());
        }
        let rules = &self.policy.claim_rules;
        // The load fails for such a block, unless only the token shows whose keys they are.
        if issuer.and_then(OpenIssuer::named).is_some_and(|issuer| !rules.limits_owners(issuer)) {
            return Err(OPEN_ISSUER.into());
        }
        ClaimRules::check_is_no_logout(&jwt.media_type, claims)?;
        if self.edge.login.as_ref().is_some_and(|login| login.is_id_token(claims)) {
            return Err(Reason::WrongType.because("the ID token of a sign-in is no credential").into());
        }
        Ok(Identity { signed_by, ..Identity::from_claims(claims, &jwt.media_type, issuer, rules)? })
    }
}
