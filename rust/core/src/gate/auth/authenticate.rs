//! Which of a request's credentials, if any, is valid here and now.

use super::Auth;
use super::rules::Occasion;
use super::stop::{Lack, Stop};
use super::valid::Valid;
use crate::base::digest::Digest;
use crate::base::time::Time;
use crate::gate::Arrival;
use crate::gate::source::{Credential, Credentials, Source, considered};
use crate::http::refusal::{Reason, Refusal};
use crate::http::{Request, path};
use crate::limit::Verifiable;

const NO_PASSWORD: Refusal =
    Reason::Missing.because("the request has no password; past limit_failures, its user name is not tried as a key");

impl Auth {
    pub(super) fn find_credentials<'a, 'r: 'a>(&'a self, request: &Request<'r>, found: &mut Credentials<'a>) {
        self.policy.sources.iter().for_each(|source| source.find(request, found));
        if let Some(session) = &self.policy.session {
            self.find_sessions(session, request, found);
        }
        if self.policy.login.is_some() {
            self.find_sign_ins(request, found);
        }
    }

    /// The first valid credential wins. If none is, the first one's reason stands, unless
    /// fetching something could still save the request.
    pub(super) fn authenticate(&self, credentials: &[Credential], arrival: &Arrival, now: Time) -> Result<Valid, Stop> {
        let request = &arrival.request;
        // An audience may be read from the path, so it must be spelt in one way for everyone.
        path::check(request, self.policy.segments_read(request))?;
        let mut stop: Option<Stop> = None;
        let mut cross_origin: Option<Valid> = None;
        for credential in considered(credentials) {
            match self.validate(credential, arrival, now) {
                // The browser attached it by itself, so look on for one that the page chose to send.
                Ok(valid) if credential.source.is_ambient() && self.is_cross_origin(request) => {
                    cross_origin.get_or_insert(Valid { is_cross_origin: true, ..valid });
                }
                Ok(valid) => {
                    let is_from_url = matches!(credential.source, Source::Query(_));
                    return Ok(Valid { is_from_url, is_ambient: credential.source.is_ambient(), ..valid });
                }
                // Every other credential would lack the same.
                Err(lack @ Stop::Lack(Lack::Screen)) => return Err(lack),
                // Git asks for the password of https://USER@host/ only after a 401.
                Err(Stop::Refuse(refusal)) if refusal.reason == Reason::RateLimited && credential.is_user_name => {
                    stop = Some(Stop::from(NO_PASSWORD).or_earlier(stop));
                }
                Err(other) => stop = Some(other.or_earlier(stop)),
            }
        }
        match (stop, cross_origin) {
            (Some(lack @ Stop::Lack(_)), _) => Err(lack),
            (_, Some(valid)) => Ok(valid),
            (Some(refusal), None) => Err(refusal),
            (None, None) => Err(Reason::Missing.because("the request has no credential").into()),
        }
    }

    /// The cache spares only the proof that a credential is genuine. The rules are checked each time.
    fn validate(&self, credential: &Credential, arrival: &Arrival, now: Time) -> Result<Valid, Stop> {
        let (text, source) = (&*credential.text, credential.source);
        if *source == Source::Session && self.session_cache_time().is_some() {
            return self.validate_delegated(text, arrival, now);
        }
        if let Some(verified) = self.recall(text, source) {
            let audience = self.check_credential(&verified, Occasion::Arrival(arrival), now)?;
            return Ok(Valid::new(verified, audience, true));
        }
        self.check_may_verify(text, arrival)?;
        let verified = match source {
            Source::SignIn => self.verify_signed_in(text, &arrival.supplied, now)?,
            _ => self
                .verify(text, source, !arrival.supplied.keys_were_fetched)
                .map_err(|stop| self.unless_made_elsewhere(stop, text, &arrival.supplied))?,
        };
        let audience = self.check_credential(&verified, Occasion::Arrival(arrival), now)?;
        self.remember(&verified, arrival.request.route.name, now);
        Ok(Valid::new(verified, audience, false))
    }

    /// `limit_failures`: an address that has used it up costs no further signature checks.
    pub(super) fn check_may_verify(&self, text: &[u8], arrival: &Arrival) -> Result<(), Stop> {
        match &arrival.supplied.verifiable {
            _ if self.policy.failures.is_none() => Ok(()),
            None => Err(Stop::Lack(Lack::Screen)),
            Some(Verifiable::Only(known)) if !known.contains(&self.fingerprint(text)) => {
                Err(Reason::RateLimited.because("too many refused requests from this address").into())
            }
            Some(_) => Ok(()),
        }
    }

    pub(super) fn fingerprint(&self, text: &[u8]) -> Digest {
        self.edge.seed.digest(&[b"credential", text])
    }
}
