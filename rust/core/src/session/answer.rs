//! What a control plane says about its cookie.

use crate::digest::Seed;
use crate::http::{Answer, header};
use crate::identity::{ClaimRules, Identity, Method, check_user, is_usable_scope};
use crate::refusal::{Reason, Refusal};
use crate::time::Time;

pub const MAY_NOT_OPEN: Refusal = Reason::WrongAudience.because("the session may not open this service");

pub const AUDIENCE_NOT_REPEATED: Refusal =
    Reason::Unavailable.because("the session service has not said which audience it judged");
pub const AUDIENCE: &str = "X-Tidepool-Audience";
pub const ISSUED_AT: &str = "X-Tidepool-Issued-At";

impl<'a> Answer<'a> {
    pub fn verdict(&self) -> Result<(), Refusal> {
        match self.status {
            200..=299 => Ok(()),
            403 | 404 => Err(MAY_NOT_OPEN),
            300..=499 if !matches!(self.status, 408 | 429) => Err(Reason::Expired.because("the session has ended")),
            _ => Err(Reason::Unavailable.because("the session service cannot be reached; try again shortly")),
        }
    }

    /// Whether the service has judged this audience, and so not the request's method or URL.
    pub fn repeats(&self, audience: &[u8]) -> bool {
        self.values(AUDIENCE).eq([audience])
    }

    /// A service that pays no heed to an audience which varies would let each user open them all.
    pub fn check_audience(&self, audience: &[u8], is_varying: bool) -> Result<(), Refusal> {
        self.verdict()?;
        let is_silent = self.values(AUDIENCE).next().is_none();
        if self.repeats(audience) || (is_silent && !is_varying) { Ok(()) } else { Err(AUDIENCE_NOT_REPEATED) }
    }

    pub fn identity(&self, audience: &str, rules: &ClaimRules, seed: &Seed) -> Result<Identity, Refusal> {
        self.verdict()?;
        let user = self.text(header::USER)?;
        check_user(user).map_err(|problem| Reason::Malformed.because(problem))?;
        let scopes: Vec<&str> =
            self.text(header::SCOPES)?.split([',', ' ']).filter(|scope| is_usable_scope(scope)).collect();
        let issued = self.text(ISSUED_AT)?.parse().map_or(Time::EARLIEST, Time::from_seconds);
        Ok(Identity {
            audiences: (!audience.is_empty()).then(|| audience.into()).into_iter().collect(),
            issued,
            confirmed: Some(Time(self.asked)),
            ..Identity::without_claims(Method::Session, user, &scopes.join(","), rules, seed)
        })
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers.iter().filter(move |(own, _)| header::is(own, name)).map(|&(_, value)| value)
    }

    fn text(&self, name: &str) -> Result<&'a str, Refusal> {
        let mut values = self.values(name);
        let text = str::from_utf8(values.next().unwrap_or_default()).ok().filter(|_| values.next().is_none());
        text.ok_or(Reason::Malformed.because("a header of the session service's answer repeats, or is not UTF-8"))
    }
}
