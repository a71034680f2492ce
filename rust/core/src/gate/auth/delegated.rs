//! A control plane's cookie, which is genuine if its `verify` URL says so.

use super::Auth;
use super::cache::Verified;
use super::rules::{Occasion, REVOCATIONS_UNKNOWN, WRONG_AUDIENCE};
use super::stop::{Lack, Stop};
use super::valid::Valid;
use crate::base::time::Time;
use crate::credential::identity::{Grant, Identity};
use crate::credential::session::{self, Answer, Session};
use crate::gate::source::{Credential, Source};
use crate::gate::{Arrival, SessionQuestion};
use crate::http::refusal::Refusal;
use crate::http::template::{Expansion, Template};
use crate::http::{Request, header};
use std::sync::Arc;

impl Auth {
    /// `None` unless the block's session is a control plane's.
    pub(super) fn session_cache_time(&self) -> Option<i64> {
        self.policy.session.as_ref().and_then(Session::cache_time)
    }

    /// Asks for each audience in turn.
    pub(super) fn validate_delegated(&self, cookie: &[u8], arrival: &Arrival, now: Time) -> Result<Valid, Stop> {
        // No answer could let it pass, so the service is spared the question.
        if arrival.supplied.revocations_are_unknown {
            return Err(REVOCATIONS_UNKNOWN.into());
        }
        let mut stop = None;
        for audience in self.audiences_to_ask_for(cookie, &arrival.request) {
            match self.validate_for(cookie, &audience, arrival, now) {
                Ok(valid) => return Ok(valid),
                Err(other) => stop = Some(other.or_earlier(stop)),
            }
        }
        Err(stop.unwrap_or(WRONG_AUDIENCE.into()))
    }

    fn validate_for(&self, cookie: &[u8], audience: &[u8], arrival: &Arrival, now: Time) -> Result<Valid, Stop> {
        let question = self.question(cookie, audience, &arrival.request);
        let is_fresh = |cached: &Arc<Verified>| {
            cached.identity.confirmed.is_some_and(|asked| (asked..asked.plus(question.cache_time)).contains(&now))
        };
        let recall = |key: &[u8]| self.cache.get(key, 0).filter(is_fresh);
        if let Some(verified) = recall(&question.shared_key).or_else(|| recall(&question.key)) {
            let index = self.check_credential(&verified, Occasion::Arrival(arrival), now)?;
            return Ok(Valid::new(verified, index, true));
        }
        self.check_may_verify(cookie, arrival)?;
        // A service that does not repeat the audience may have judged the URL, so its answer serves no other.
        let key_of = |answer: &Answer| if answer.repeats(audience) { &question.shared_key } else { &question.key };
        let is_wanted = |answer: &&Answer| answer.question == question.key || answer.question == key_of(answer);
        let answer = arrival.supplied.session_answers.iter().find(is_wanted).ok_or(Stop::Lack(Lack::Sessions))?;
        let verified = self.confirmed(&self.grant_in(answer, audience)?, audience, key_of(answer))?;
        let index = self.check_credential(&verified, Occasion::Arrival(arrival), now)?;
        self.cache.insert(verified.clone());
        Ok(Valid::new(verified, index, false))
    }

    pub(super) fn grant_in(&self, answer: &Answer, audience: &[u8]) -> Result<Grant, Refusal> {
        answer.grant(audience, !self.policy.audiences.iter().all(Template::is_literal))
    }

    pub(super) fn confirmed(&self, grant: &Grant, audience: &[u8], key: &[u8]) -> Result<Arc<Verified>, Refusal> {
        let audience = str::from_utf8(audience).map_err(|_| WRONG_AUDIENCE)?;
        Ok(Verified::new(Identity::confirmed(grant, audience, &self.policy.claim_rules), key, 0))
    }

    /// All at once, so that planted cookies cost the real one no time.
    pub(super) fn session_questions(&self, credentials: &[Credential], arrival: &Arrival) -> Vec<SessionQuestion> {
        let mut questions = Vec::new();
        for cookie in credentials.iter().filter(|own| *own.source == Source::Session).map(|own| &own.text) {
            if self.check_may_verify(cookie, arrival).is_ok() {
                let audiences = self.audiences_to_ask_for(cookie, &arrival.request);
                questions.extend(audiences.map(|audience| self.question(cookie, &audience, &arrival.request)));
            }
        }
        questions
    }

    /// With no `audience` option there is one, which is empty.
    fn audiences_to_ask_for(&self, cookie: &[u8], request: &Request) -> impl Iterator<Item = Expansion> {
        let fits_header = |text: &[u8]| !text.iter().any(u8::is_ascii_control) && text.trim_ascii() == text;
        let wanted = self.policy.audiences.iter().filter_map(|own| own.expand(request));
        let audiences = wanted.chain(self.policy.audiences.is_empty().then(Default::default));
        audiences.filter(move |audience| fits_header(audience) && fits_header(cookie))
    }

    /// As `forward_auth` would ask, but with no credential except the cookie.
    pub(super) fn question(&self, cookie: &[u8], audience: &[u8], request: &Request) -> SessionQuestion {
        // No answer from before a name's deletion is found after it.
        let names = self.policy.audiences.iter().flat_map(|own| own.names(request)).chain([request.route.name]);
        let deleted = names.filter_map(|name| self.edge.revocations.bound_of(name)).map(|bound| bound.at).max();
        // `Valid::presented` relies on the cookie and a zero byte coming first.
        let shared_key = [cookie, &[0], audience, &[0], &deleted.map_or(0, |at| at.0).to_le_bytes()].concat();
        let name = self.policy.session.as_ref().map_or("", |session| &session.cookie);
        let headers = [
            (header::COOKIE, [name.as_bytes(), b"=", cookie].concat()),
            (session::AUDIENCE, audience.to_vec()),
            ("X-Forwarded-Method", request.method.to_vec()),
            ("X-Forwarded-Uri", self.target_without_credentials(request)),
            ("X-Forwarded-For", request.client.to_vec()),
            (header::FORWARDED_HOST, request.browser_host().to_vec()),
            (header::FORWARDED_PROTO, request.scheme().to_vec()),
        ];
        let mut key = shared_key.clone();
        for (_, value) in &headers[2..] {
            key.extend((value.len() as u32).to_le_bytes());
            key.extend(value);
        }
        let headers = headers.into_iter().map(|(name, value)| (name.into(), value)).collect();
        SessionQuestion { key, shared_key, cache_time: self.session_cache_time().unwrap_or_default(), headers }
    }
}
