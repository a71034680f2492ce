//! A gate's own sessions: turning a link into one, and judging its cookies.

use super::Auth;
use super::stop::Stop;
use super::valid::Valid;
use crate::base::json::Claims;
use crate::base::time::Time;
use crate::credential::identity::{Identity, Method, audiences_in};
use crate::credential::jwt::Jwt;
use crate::credential::session::{self, Session, SessionKind};
use crate::gate::source::{Credentials, MAX_CREDENTIALS, Source, query_without};
use crate::http::Request;
use crate::http::path::location;
use crate::http::refusal::{Reason, Refusal};

/// More than a browser keeps for one site. Each costs one HMAC at the most.
const MAX_OWN_COOKIES: usize = 200;
const MAX_OUTSIDE_COOKIE_BYTES: usize = 4096;

/// The answer to a link: its session cookie, and the way back to the URL without the token.
pub struct LinkReply {
    pub location: Vec<u8>,
    pub set_cookies: Vec<String>,
}

impl Auth {
    pub(super) fn find_sessions<'a, 'r: 'a>(
        &self,
        session: &Session,
        request: &Request<'r>,
        found: &mut Credentials<'a>,
    ) {
        static SOURCE: Source = Source::Session;
        let is_suffix = |rest: &[u8]| {
            session.is_own()
                && self
                    .policy
                    .audiences
                    .iter()
                    .any(|own| own.expand(request).is_some_and(|own| session::suffix(&own) == rest))
        };
        let is_wanted = |name: &[u8], value: &[u8]| {
            name.strip_prefix(session.cookie.as_bytes()).is_some_and(|rest| rest.is_empty() || is_suffix(rest))
                && value.len() <= MAX_OUTSIDE_COOKIE_BYTES
        };
        SOURCE.find_cookies(
            request,
            if session.is_own() { MAX_OWN_COOKIES } else { MAX_CREDENTIALS },
            is_wanted,
            found,
        );
    }

    /// Only a token in the URL is a link, so a session cannot renew itself.
    pub(super) fn link_reply(&self, valid: &Valid, request: &Request, now: Time) -> Result<Option<LinkReply>, Refusal> {
        let Some(session @ Session { kind: SessionKind::Own { ttl, .. }, .. }) = &self.policy.session else {
            return Ok(None);
        };
        if !valid.is_from_url || !request.is_page_navigation() {
            return Ok(None);
        }
        let (token, jar) = (&valid.verified.text, &self.edge.jar);
        let Jwt { payload, media_type, .. } = Jwt::parse(token)?;
        let link =
            Claims::parse(&payload).ok_or(Reason::Malformed.because("the token's claims are not a JSON object"))?;
        let is_read = |claim: &str| jar.uses.iter().any(|own| own.claims.iter().any(|own| own == claim));
        let audience = str::from_utf8(valid.audience()).unwrap_or_default();
        let value = session::seal_link(
            &link,
            &media_type,
            is_read,
            audience,
            valid.identity().signed_by,
            now..now.plus(*ttl),
            &self.edge.keys,
        )?;
        let (path, query) = request.as_sent();
        Ok(Some(LinkReply {
            location: location(path, &query_without(token, &self.policy.sources, query)),
            set_cookies: session.set_cookies(&value, audience, &self.policy.audiences, jar, request),
        }))
    }

    pub(super) fn verify_session(&self, cookie: &[u8], may_fetch: bool) -> Result<Identity, Stop> {
        session::unseal(cookie, &self.edge.keys, |claims, signed_by| {
            let issuer = claims.get("iss").and_then(|issuer| issuer.string());
            if let Err(refusal) = self.keys.check_signer(signed_by, issuer.as_deref()) {
                // Another node may have seen the issuer's new key first.
                let sets =
                    if may_fetch { self.keys.worth_fetching_for(signed_by, issuer.as_deref()) } else { Vec::new() };
                return Err(Stop::unless_fetched(refusal, sets));
            }
            let token_type = claims.get(session::TYPE_CLAIM).and_then(|typ| typ.string()).unwrap_or_default();
            let rules = &self.policy.claim_rules;
            let identity = Identity::from_claims(claims, &token_type, issuer.as_deref(), rules)?;
            // Its audience is the one that was sealed, wherever this block reads a token's.
            let audiences = audiences_in(claims.get("aud"));
            Ok(Identity { method: Method::Session, audiences, not_before: Time::EARLIEST, ..identity })
        })
    }
}
