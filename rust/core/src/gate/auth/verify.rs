//! Which of a request's credentials, if any, is valid here and now.

use super::Auth;
use crate::digest::Digest;
use crate::gate::cache::Verified;
use crate::gate::credential::{Credential, Credentials, Source, considered};
use crate::gate::stop::{Need, Stop};
use crate::gate::valid::{REVOKED, Valid};
use crate::http::{Permit, Request};
use crate::identity::{ADMIN_USER, ClaimRules, Identity, Method};
use crate::json::{Claims, Json};
use crate::jwt::{Jwt, MAX_TOKEN_BYTES, looks_like_jwt};
use crate::keys::OpenIssuer;
use crate::refusal::{Reason, Refusal};
use crate::revocation::{Kind, Topic};
use crate::session::Session;
use crate::time::Time;
use sha2::{Digest as _, Sha256};
use std::sync::Arc;
use std::sync::atomic::Ordering;

impl Auth {
    pub(super) fn find_credentials<'a, 'r: 'a>(&'a self, request: &Request<'r>, found: &mut Credentials<'a>) {
        self.policy.sources.iter().for_each(|source| source.find(request, found));
        if let Some(session) = &self.policy.session {
            self.find_sessions(session, request, found);
        }
    }

    /// The first valid credential wins. If none is, the first one's reason stands, unless
    /// fetching something could still save the request.
    pub(super) fn authenticate(&self, credentials: &[Credential], request: &Request, now: Time) -> Result<Valid, Stop> {
        let mut stop: Option<Stop> = None;
        let mut cross_origin: Option<Valid> = None;
        for credential in considered(credentials) {
            match self.validate(credential, request, now) {
                // The browser attached it by itself, so look on for one that the page chose to send.
                Ok(valid) if credential.source.is_ambient() && self.is_cross_origin(request) => {
                    cross_origin.get_or_insert(Valid { is_cross_origin: true, ..valid });
                }
                Ok(valid) => {
                    let is_from_url = matches!(credential.source, Source::Query(_));
                    return Ok(Valid { is_from_url, is_ambient: credential.source.is_ambient(), ..valid });
                }
                // Every other credential would need the same permit.
                Err(Stop::Need(Need::Permit)) => return Err(Stop::Need(Need::Permit)),
                Err(other) => stop = Some(other.or_earlier(stop)),
            }
        }
        match (stop, cross_origin) {
            (Some(Stop::Need(need)), _) => Err(Stop::Need(need)),
            (_, Some(valid)) => Ok(valid),
            (Some(refusal), None) => Err(refusal),
            (None, None) => Err(Reason::Missing.because("the request has no credential").into()),
        }
    }

    fn validate(&self, credential: &Credential, request: &Request, now: Time) -> Result<Valid, Stop> {
        let (text, source) = (&*credential.text, credential.source);
        if *source == Source::Session
            && let Some(cache_time) = self.policy.session.as_ref().and_then(Session::cache_time)
        {
            return self.validate_delegated(text, cache_time, request, now);
        }
        let (hash, cached) = self.recall(text, source);
        let was_cached = cached.is_some();
        let verified = match cached {
            Some(verified) => verified,
            None => {
                self.check_permit(text, request)?;
                self.verify(text, source, !request.keys_were_fetched)?
            }
        };
        let identity = &verified.identity;
        identity.check_time(now, self.policy.leeway)?;
        let audience = self.matching_audience(identity, request)?;
        if !identity.method.is_key() {
            check_revocations_are_known(request)?;
        }
        self.check_revocations(&verified, now)?;
        if !was_cached {
            self.note_issue(identity, request, now);
            self.cache.insert(hash, verified.clone());
        }
        Ok(Valid::new(verified, audience, was_cached))
    }

    /// The credential's hash in the cache, and what the present keys have made of it, if anything.
    pub(super) fn recall(&self, text: &[u8], source: &Source) -> (u64, Option<Arc<Verified>>) {
        let hash = self.cache.hash(text);
        let cached = self.cache.get(hash, text, self.key_generation());
        (hash, cached.filter(|cached| source.may_carry(cached.identity.method)))
    }

    /// So that a later revocation reaches it, however far its issuer's clock is ahead of ours by then.
    pub(super) fn note_issue(&self, identity: &Identity, request: &Request, now: Time) {
        // A key's date is the operator's text, and no clock's reading.
        if identity.method.is_key() {
            return;
        }
        let marks =
            identity.marks().filter(|mark| mark.kind != Kind::Id).map(|mark| Topic::Mark(mark.kind, mark.value));
        for topic in marks.chain([Topic::Name(request.route.name)]) {
            self.edge.revocations.issue_times.note(topic, identity.issued, now);
        }
    }

    /// Rises with any change to a key, which makes all that is cached out of date.
    fn key_generation(&self) -> u64 {
        self.keys.generation() + self.api_keys.as_ref().map_or(0, |keys| keys.generation())
    }

    pub(super) fn check_permit(&self, text: &[u8], request: &Request) -> Result<(), Stop> {
        match request.permit {
            _ if self.policy.failures.is_none() => Ok(()),
            None => Err(Stop::Need(Need::Permit)),
            Some(Permit::Only(known)) if !known.contains(&self.fingerprint(text).0) => {
                Err(Reason::RateLimited.because("too many refused requests from this address").into())
            }
            Some(_) => Ok(()),
        }
    }

    pub(super) fn fingerprint(&self, text: &[u8]) -> Digest {
        self.edge.seed.digest(&[b"credential", text])
    }

    /// Looks nothing up for a credential that has passed since the last revocation came.
    pub(super) fn check_revocations(&self, verified: &Verified, now: Time) -> Result<(), Refusal> {
        let generation = self.edge.revocations.generation();
        if verified.unrevoked_in.load(Ordering::Relaxed) != generation {
            match self.edge.revocations.revoked_until(verified.identity.marks()) {
                Some(until) if now < until => return Err(REVOKED),
                // It is in force again if the clock is set back.
                Some(_) => {}
                None => verified.unrevoked_in.store(generation, Ordering::Relaxed),
            }
        }
        Ok(())
    }

    pub(super) fn verify(&self, text: &[u8], source: &Source, may_fetch: bool) -> Result<Arc<Verified>, Stop> {
        // Read first, so that what old keys verified is never filed as new.
        let generation = self.key_generation();
        Ok(Verified::new(self.identify(text, source, may_fetch)?, text, generation))
    }

    fn identify(&self, text: &[u8], source: &Source, may_fetch: bool) -> Result<Identity, Stop> {
        if *source == Source::Session {
            return self.verify_session(text, may_fetch);
        }
        let takes_keys = self.admin_token.is_some() || self.api_keys.is_some();
        if takes_keys && text.len() <= MAX_TOKEN_BYTES {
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
        let (hash, rules, seed) = (Sha256::digest(text).into(), &self.policy.claim_rules, &self.edge.seed);
        if self.admin_token.as_ref().is_some_and(|token| token.has_hash(&hash)) {
            return Some(Identity::without_claims(Method::Admin, ADMIN_USER, "", rules, seed));
        }
        Some(Identity::from_api_key(self.api_keys.as_ref()?.find(&hash)?, rules, seed))
    }

    pub(super) fn verify_token(&self, token: &[u8], may_fetch: bool) -> Result<Identity, Stop> {
        let jwt = Jwt::parse(token)?;
        let claims = Claims::parse(&jwt.payload);
        let issuer = claims.as_ref().and_then(|claims| claims.get("iss")?.string());
        let voucher = match self.keys.verify(&jwt, issuer.as_deref()) {
            Ok(voucher) => voucher,
            Err(refusal) => {
                let sets = if may_fetch { self.keys.worth_fetching(&jwt, issuer.as_deref()) } else { Vec::new() };
                return Err(if sets.is_empty() { Stop::Refuse(refusal) } else { Stop::Need(Need::Keys(sets)) });
            }
        };
        let claims = claims.as_ref().ok_or(Reason::Malformed.because("the token's claims are not a JSON object"))?;
        if self
            .keys
            .tenant_of(issuer.as_deref())
            .is_some_and(|tenant| claims.get("tid").and_then(Json::string).as_deref() != Some(tenant))
        {
            return Err(Reason::WrongIssuer.because("the token's iss is not that of its tid").into());
        }
        let rules = &self.policy.claim_rules;
        // The load fails for such a block, unless only the token shows whose keys they are.
        if issuer.as_deref().and_then(OpenIssuer::named).is_some_and(|issuer| !rules.limits_owners(issuer)) {
            return Err(OPEN_ISSUER.into());
        }
        ClaimRules::check_is_no_logout(&jwt.media_type, claims)?;
        rules.check_type(&jwt.media_type)?;
        let identity = Identity::from_claims(claims, issuer.as_deref(), rules, &self.edge.seed)?;
        Ok(Identity { voucher, ..identity })
    }
}

pub(super) fn check_revocations_are_known(request: &Request) -> Result<(), Refusal> {
    if request.revocations_are_unknown {
        return Err(Reason::Unavailable.because("this node has yet to learn what is revoked; try again shortly"));
    }
    Ok(())
}

pub(super) const OPEN_ISSUER: Refusal =
    Reason::WrongIssuer.because("anyone can get a token from this issuer, and no require_claim says whose may come in");

pub(super) const UNKNOWN_KEY: Refusal =
    Reason::UnknownKey.because("the credential is not a key that is accepted here; keys are never read from a URL");
