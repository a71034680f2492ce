//! Writes what a gate has decided.

use super::fields::Writer;
use super::tags::*;
use crate::base::time::Time;
use crate::gate::auth::{Outcome, Pass, Reviewed, Verdict};
use crate::gate::{Charges, Match, Need, PromptNeed, Routing, Scrubbed, SessionQuestion};
use crate::http::edits::{Edit, Edits, caching};
use crate::http::graphql::MAX_BODY_BYTES;
use crate::http::header;
use crate::http::refusal::{Refusal, Refused};
use crate::llm::{self, Splice};
use crate::route::Grants;

impl Writer<'_> {
    pub fn verdict(&mut self, verdict: &Verdict) {
        match &verdict.outcome {
            Outcome::Pass(pass) => self.pass(pass),
            Outcome::Refuse(refused) => self.refused(refused),
        }
        self.edits(&verdict.edits);
        verdict.refusal_headers.iter().for_each(|(name, value)| self.header(OUT_REFUSAL_HEADER, name, value));
        self.each(OUT_CACHE_HIT, verdict.was_cached.map(|was_cached| [u8::from(was_cached)]));
        self.flag(OUT_UNSAFE_TO_LOG, verdict.is_unsafe_to_log);
        if let Some(fingerprint) = verdict.newly_verified {
            self.for_ledger(OUT_LEDGER, |out| out.field(LEDGER_REMEMBER, fingerprint.0));
        }
        self.charges(OUT_LEDGER, &verdict.charges);
        if !verdict.charges.own_amounts.is_empty() {
            self.packed(OUT_OWN_AMOUNTS, &verdict.charges.own_amounts);
        }
    }

    fn pass(&mut self, pass: &Pass) {
        self.outcome(if pass.link_reply.is_some() { OUTCOME_REDIRECT } else { OUTCOME_PASS });
        if let Some(reply) = &pass.link_reply {
            self.redirect(303, &reply.location);
            reply.set_cookies.iter().for_each(|value| self.header(OUT_ADD_REPLY_HEADER, header::SET_COOKIE, value));
        }
        self.field(OUT_METHOD, pass.admission.method());
        if let Some(valid) = pass.admission.valid() {
            let identity = valid.identity();
            self.each(OUT_USER, Some(&identity.user).filter(|user| !user.is_empty()));
            self.each(OUT_SCOPES, Some(&identity.scopes).filter(|scopes| !scopes.is_empty()));
            self.field(OUT_AUDIENCE, valid.audience());
            self.each(OUT_USER_KEY, identity.user_key.map(|key| key.0));
            self.each(OUT_CLAIM, identity.claims.iter().map(|claim| claim.as_bytes()));
        }
        if let Some(watch) = &pass.watch {
            self.nested(OUT_TICKET, |out| out.ticket(&watch.ticket));
            self.time(OUT_REVIEW_AT, watch.review_at);
            self.time(OUT_CLOSE_AT, watch.close_at);
        }
        if let Some(call) = &pass.call {
            self.nested(OUT_READER, |out| call.reply_reader().save(out.0));
            self.flag(OUT_STREAM, call.prompt.is_stream);
            if let Some(Splice { at, remove, insert }) = call.splice {
                self.joined(
                    OUT_SPLICE,
                    &[&(at as u32).to_le_bytes(), &(remove as u32).to_le_bytes(), insert.as_bytes()],
                );
            }
        }
        if let Some(policy) = &pass.frame_policy {
            self.header(OUT_ADD_REPLY_HEADER, header::CONTENT_POLICY, &policy.text);
            self.flag(OUT_FRAME_POLICY_YIELDS, policy.yields);
        }
        self.each(OUT_GUARD_REPLY, &pass.cookie_note);
        self.each(OUT_PRIVATE_REPLY, pass.is_private.then_some(caching::PRIVATE));
        self.each(OUT_KEY_USED, &pass.used_key);
    }

    pub fn refused(&mut self, refused: &Refused) {
        let refusal = refused.refusal;
        self.outcome(OUTCOME_REFUSE);
        match &refused.login_page {
            Some(url) => self.redirect(302, url),
            None => self.field(OUT_STATUS, refusal.reason.status().to_le_bytes()),
        }
        self.field(OUT_REASON, refusal.reason.code());
        self.field(OUT_MESSAGE, refusal.message);
        self.field(OUT_BODY, refusal.body());
        for (index, challenge) in refused.challenges.iter().enumerate() {
            self.header(
                if index == 0 { OUT_REPLY_HEADER } else { OUT_ADD_REPLY_HEADER },
                "Www-Authenticate",
                challenge,
            );
        }
        if let Some(seconds) = refused.retry_after {
            self.header(OUT_REPLY_HEADER, "Retry-After", seconds.to_string());
        }
        refused.set_cookies.iter().for_each(|value| self.header(OUT_ADD_REPLY_HEADER, header::SET_COOKIE, value));
        self.each(OUT_PAGE, &refused.page);
        self.each(OUT_PROBLEM, refused.problem);
    }

    pub fn need(&mut self, need: &Need) {
        self.outcome(OUTCOME_NEED);
        match need {
            Need::Screen(screen) => self.screen(screen),
            Need::Keys(sets) => self.each(OUT_NEED_KEYS, sets.iter().map(|set| &set.name)),
            Need::Sessions(questions) => questions.iter().for_each(|question| self.session_question(question)),
            Need::SignIn { key, is_unknown } => {
                self.joined(OUT_NEED_SIGN_IN, &[&[u8::from(*is_unknown)], key.as_bytes()])
            }
            Need::CatchUp => self.flag(OUT_NEED_CATCH_UP, true),
            Need::Random => self.flag(OUT_NEED_RANDOM, true),
            Need::Shares { name, port } => self.nested(OUT_NEED_SHARES, |out| {
                out.joined(IN_ROUTE, &[&0u32.to_le_bytes(), name]);
                out.field(IN_ROUTE_PORT, port);
            }),
            Need::Body(probe) => {
                self.field(OUT_NEED_BODY, (MAX_BODY_BYTES as u32).to_le_bytes());
                self.charges(OUT_PROBE, probe);
            }
            Need::Prompt(need) => {
                let PromptNeed { reader, room } = &**need;
                self.slot(OUT_PROMPT_ROOM, room);
                self.field(OUT_NEED_PROMPT, (llm::MAX_BODY_BYTES as u32).to_le_bytes());
                self.nested(OUT_READER, |out| reader.save(out.0));
            }
        }
    }

    pub fn session_question(&mut self, question: &SessionQuestion) {
        self.nested(OUT_NEED_SESSION, |out| {
            out.field(OUT_QUESTION, &question.key);
            out.field(OUT_SHARED_QUESTION, &question.shared_key);
            out.field(OUT_CACHE_TIME, question.cache_time.to_le_bytes());
            question.headers.iter().for_each(|(name, value)| out.header(OUT_SET_HEADER, name, value));
        });
    }

    pub fn reviewed(&mut self, reviewed: Result<Reviewed, Refusal>) {
        match reviewed {
            Ok(Reviewed::GoesOn(next)) => {
                self.outcome(OUTCOME_PASS);
                self.time(OUT_REVIEW_AT, next);
            }
            Ok(Reviewed::Needs(need)) => self.need(&need),
            Err(refusal) => self.refused(&refusal.into()),
        }
    }

    pub fn metered(&mut self, charges: &Charges) {
        self.outcome(OUTCOME_PASS);
        self.charges(OUT_LEDGER, charges);
    }

    pub fn scrubbed(&mut self, scrubbed: &Scrubbed) {
        self.only_edits(&scrubbed.edits);
        self.flag(OUT_GUARD_REPLY, scrubbed.guards_reply);
        self.flag(OUT_NO_WAKE, !scrubbed.may_wake_route);
        self.flag(OUT_NO_ACTIVITY, !scrubbed.is_activity);
        self.charges(OUT_LEDGER, &scrubbed.charges);
    }

    pub fn routing(&mut self, routing: &Routing) {
        match &routing.outcome {
            Ok(_) => self.outcome(OUTCOME_PASS),
            Err(refusal) => self.refused(&(*refusal).into()),
        }
        self.edits(&routing.edits);
        if let Ok(Some(found)) = &routing.outcome {
            self.route(found);
        }
    }

    fn route(&mut self, found: &Match) {
        self.field(OUT_ROUTE_NAME, &found.name);
        self.field(OUT_ROUTE_PORT, found.port.as_deref().unwrap_or_default());
        self.nested(OUT_ROUTE_FACTS, |out| out.route_facts(found));
        if found.grants.is_some() {
            self.shares(found.grants.as_ref(), found.port.as_deref().unwrap_or_default());
        }
        if let Some(target) = &found.target {
            self.field(OUT_ROUTE_CREATED, target.created.0.to_le_bytes());
            self.flag(OUT_ROUTE_ASLEEP, target.asleep);
            if !target.asleep {
                self.nested(OUT_ROUTE_UPSTREAM, |out| target.upstream.append_to(out.0));
            }
            self.each(OUT_ROUTE_PROTOCOL, target.protocol.map(|protocol| protocol.name()));
            self.flag(OUT_ROUTE_PUBLIC, target.public);
            if let Some(rate) = target.limit {
                self.joined(OUT_ROUTE_LIMIT, &[&rate.interval().to_le_bytes(), &rate.burst().to_le_bytes()]);
            }
        }
        if let Some(prefix) = &found.prefix {
            self.field(OUT_ROUTE_PREFIX, &prefix.text);
            self.field(OUT_ROUTE_OUTER_PREFIX, &prefix.outer);
            self.flag(OUT_ROUTE_BARE, prefix.is_bare);
        }
    }

    pub fn shares(&mut self, grants: Option<&Grants>, port: &[u8]) {
        let covering = grants.into_iter().flat_map(|all| all.covering(port));
        self.nested(OUT_ROUTE_SHARES, |out| covering.for_each(|grant| out.0.extend_from_slice(grant)));
    }

    fn route_facts(&mut self, found: &Match) {
        self.joined(IN_ROUTE, &[&found.rank.to_le_bytes(), &found.name]);
        self.flag(IN_ROUTE_BY_HOST, found.is_by_host);
        self.flag(IN_ROUTE_EXISTS, found.exists);
        self.each(IN_ROUTE_PORT, &found.port);
        let Some(target) = &found.target else { return };
        self.flag(IN_ROUTE_PUBLIC, target.public);
        if !target.forwarded_ports.is_empty() {
            let ports = target.forwarded_ports.iter().flat_map(|port| port.to_le_bytes());
            self.nested(IN_ROUTE_PORTS, |out| out.0.extend(ports));
        }
        self.flag(IN_ROUTE_TO_PORT, target.hosts_beside_port.is_some());
        self.each(IN_ROUTE_HOST, target.hosts_beside_port.iter().flatten());
    }

    /// Takes what to log in place of each header's value, if anything.
    pub fn redacted(&mut self, values: impl Iterator<Item = Option<Vec<u8>>>) {
        self.outcome(OUTCOME_PASS);
        for (index, value) in (0u32..).zip(values) {
            value.inspect(|value| self.joined(OUT_REDACTED, &[&index.to_le_bytes(), value]));
        }
    }

    pub fn only_edits(&mut self, edits: &Edits) {
        self.outcome(OUTCOME_PASS);
        self.edits(edits);
    }

    fn edits(&mut self, edits: &Edits) {
        for edit in &edits.0 {
            match edit {
                Edit::Remove(name) => self.field(OUT_REMOVE_HEADER, name),
                Edit::Take(name) => self.field(OUT_TAKE_HEADER, name),
                Edit::Set(name, value) => self.header(OUT_SET_HEADER, name, value),
                Edit::Add(name, value) => self.header(OUT_ADD_HEADER, name, value),
                Edit::Query(query) => self.field(OUT_QUERY, query),
                Edit::OriginalQuery(query) => self.field(OUT_ORIGINAL_QUERY, query),
                Edit::Subprotocol(name) => self.field(OUT_SUBPROTOCOL, name),
            }
        }
    }

    fn redirect(&mut self, status: u16, location: &[u8]) {
        self.field(OUT_STATUS, status.to_le_bytes());
        self.field(OUT_REDIRECT, location);
    }

    fn time(&mut self, tag: u8, time: Time) {
        self.each(tag, (time != Time::NEVER).then(|| time.0.to_le_bytes()));
    }
}
