//! A control plane's cookie, which is judged by what its `verify` URL says.

use super::Auth;
use super::verify::check_revocations_are_known;
use crate::gate::cache::Verified;
use crate::gate::credential::{Credential, Source};
use crate::gate::stop::{Need, Stop};
use crate::gate::valid::{Valid, WRONG_AUDIENCE};
use crate::http::{Answer, Request, header};
use crate::identity::Identity;
use crate::refusal::Refusal;
use crate::session::{self, Session, SessionKind};
use crate::template::{Expansion, Template};
use crate::time::Time;
use crate::wire::Writer;
use crate::wire::tags::*;
use std::sync::Arc;

/// May the user of this cookie open this audience?
pub(super) struct Question<'a> {
    cookie: &'a [u8],
    audience: Expansion,
    /// Stands for the question, whatever the request. It starts with the cookie and a zero byte.
    shared_key: Vec<u8>,
}

impl Auth {
    /// Asks for each audience in turn.
    pub(super) fn validate_delegated(
        &self,
        cookie: &[u8],
        cache_time: i64,
        request: &Request,
        now: Time,
    ) -> Result<Valid, Stop> {
        self.policy.claim_rules.check_type("")?;
        check_revocations_are_known(request)?;
        let mut stop = None;
        for question in self.questions(cookie, request) {
            match self.validate_answer(&question, cache_time, request, now) {
                Ok(valid) => return Ok(valid),
                Err(other) => stop = Some(other.or_earlier(stop)),
            }
        }
        Err(stop.unwrap_or(WRONG_AUDIENCE.into()))
    }

    fn validate_answer(
        &self,
        question: &Question,
        cache_time: i64,
        request: &Request,
        now: Time,
    ) -> Result<Valid, Stop> {
        let is_fresh = |cached: &Arc<Verified>| {
            cached.identity.confirmed.is_some_and(|asked| (asked..asked.plus(cache_time)).contains(&now))
        };
        let recall = |key: &[u8]| self.cache.get(self.cache.hash(key), key, 0).filter(is_fresh);
        let cached = recall(&question.shared_key).or_else(|| recall(&self.own_key(question, request)));
        let was_cached = cached.is_some();
        let verified = match cached {
            Some(verified) => verified,
            None => self.read_answer(question, request)?,
        };
        self.check_revocations(&verified, now)?;
        if !was_cached {
            self.cache.insert(self.cache.hash(&verified.text), verified.clone());
        }
        Ok(Valid::new(verified, (!question.audience.is_empty()).then_some(0), was_cached))
    }

    /// A service that does not repeat the audience may have judged the URL, so its answer serves no other.
    fn read_answer(&self, question: &Question, request: &Request) -> Result<Arc<Verified>, Stop> {
        self.check_permit(question.cookie, request)?;
        let own_key = self.own_key(question, request);
        let key_of = |answer: &Answer| if answer.repeats(&question.audience) { &question.shared_key } else { &own_key };
        let is_wanted = |answer: &&Answer| answer.question == own_key || answer.question == key_of(answer);
        let answer = request.answers.iter().find(is_wanted).ok_or(Stop::Need(Need::Session))?;
        Ok(Verified::new(self.identity_in(answer, &question.audience)?, key_of(answer), 0))
    }

    pub(super) fn identity_in(&self, answer: &Answer, audience: &[u8]) -> Result<Identity, Refusal> {
        answer.check_audience(audience, !self.policy.audiences.iter().all(Template::is_literal))?;
        let audience = str::from_utf8(audience).map_err(|_| WRONG_AUDIENCE)?;
        answer.identity(audience, &self.policy.claim_rules, &self.edge.seed)
    }

    /// With no `audience` option there is one.
    fn questions<'a>(&'a self, cookie: &'a [u8], request: &'a Request) -> impl Iterator<Item = Question<'a>> {
        let fits_header = |text: &[u8]| !text.iter().any(u8::is_ascii_control) && text.trim_ascii() == text;
        let wanted = self.policy.audiences.iter().filter_map(|own| own.expand(request));
        let audiences = wanted.chain(self.policy.audiences.is_empty().then(Default::default));
        audiences
            .filter(move |audience| fits_header(audience) && fits_header(cookie))
            .map(move |audience| self.question(cookie, audience, request))
    }

    pub(super) fn question<'a>(&self, cookie: &'a [u8], audience: Expansion, request: &Request) -> Question<'a> {
        // No answer from before a name's deletion is found after it.
        let names = self.policy.audiences.iter().flat_map(|own| own.names(request)).chain([request.route.name]);
        let deleted = names.filter_map(|name| self.edge.revocations.bound_of(name)).map(|bound| bound.at).max();
        let shared_key = [cookie, &[0], &audience, &[0], &deleted.map_or(0, |at| at.0).to_le_bytes()].concat();
        Question { cookie, audience, shared_key }
    }

    /// Stands for the question together with all that the service is told of the request.
    fn own_key(&self, question: &Question, request: &Request) -> Vec<u8> {
        let mut key = question.shared_key.clone();
        self.describe_request(request, &mut Writer(&mut key));
        key
    }

    /// All at once, so that planted cookies cost the real one no time.
    pub(super) fn ask_session_service(&self, credentials: &[Credential], request: &Request, out: &mut Writer) {
        let cookies = credentials
            .iter()
            .filter(|own| *own.source == Source::Session && self.check_permit(&own.text, request).is_ok());
        for question in cookies.flat_map(|cookie| self.questions(&cookie.text, request)) {
            out.nested(OUT_NEED_SESSION, |out| self.write_question(&question, request, out));
        }
    }

    /// As `forward_auth` would ask, but with no credential except the cookie.
    pub(super) fn write_question(&self, question: &Question, request: &Request, out: &mut Writer) {
        let Some(Session { cookie: name, kind: SessionKind::Delegated { cache_time } }) = &self.policy.session else {
            return;
        };
        out.field(OUT_QUESTION, &self.own_key(question, request));
        out.field(OUT_SHARED_QUESTION, &question.shared_key);
        out.field(OUT_CACHE_TIME, &cache_time.to_le_bytes());
        out.header(OUT_SET_HEADER, header::COOKIE, &[name.as_bytes(), b"=", question.cookie].concat());
        out.header(OUT_SET_HEADER, session::AUDIENCE, &question.audience);
        self.describe_request(request, out);
    }

    fn describe_request(&self, request: &Request, out: &mut Writer) {
        for (name, value) in [
            ("X-Forwarded-Method", request.method),
            ("X-Forwarded-Uri", &self.target_without_credentials(request)),
            ("X-Forwarded-For", request.client),
            (header::FORWARDED_HOST, request.browser_host()),
            (header::FORWARDED_PROTO, request.scheme()),
        ] {
            out.header(OUT_SET_HEADER, name, value);
        }
    }
}
