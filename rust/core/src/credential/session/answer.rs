//! What a control plane says about its cookie.

use crate::base::time::Time;
use crate::credential::identity::Grant;
use crate::credential::user::{check_user, is_usable_scope};
use crate::http::refusal::{Reason, Refusal};
use crate::http::{Headers, header};

pub const MAY_NOT_OPEN: Refusal = Reason::WrongAudience.because("the session may not open this service");

pub const AUDIENCE_NOT_REPEATED: Refusal =
    Reason::Unavailable.because("the session service has not said which audience it judged");
pub const AUDIENCE: &str = "X-Tidepool-Audience";
const ISSUED_AT: &str = "X-Tidepool-Issued-At";

pub struct Answer<'a> {
    /// The key of the question that it answers.
    pub question: &'a [u8],
    pub asked: Time,
    /// Zero if there was no answer.
    pub status: u16,
    pub headers: Headers<'a>,
}

impl<'a> Answer<'a> {
    fn check_status(&self) -> Result<(), Refusal> {
        match self.status {
            200..=299 => Ok(()),
            403 | 404 => Err(MAY_NOT_OPEN),
            300..=499 if !matches!(self.status, 408 | 429) => Err(Reason::Expired.because("the session has ended")),
            _ => Err(Reason::Unavailable.because("the session service cannot be reached; try again shortly")),
        }
    }

    /// Whether the service has judged this audience, and so not the request's method or URL.
    pub fn repeats(&self, audience: &[u8]) -> bool {
        self.headers.values(AUDIENCE).eq([audience])
    }

    /// A service that pays no heed to an audience which varies would let each user open them all.
    pub fn grant(&self, audience: &[u8], is_varying: bool) -> Result<Grant, Refusal> {
        self.check_status()?;
        if !self.repeats(audience) && (is_varying || self.headers.first(AUDIENCE).is_some()) {
            return Err(AUDIENCE_NOT_REPEATED);
        }
        let user = self.text(header::USER)?;
        check_user(user).map_err(|problem| Reason::Malformed.because(problem))?;
        let scopes: Vec<&str> =
            self.text(header::SCOPES)?.split([',', ' ']).filter(|scope| is_usable_scope(scope)).collect();
        let issued = self.text(ISSUED_AT)?.parse().map_or(Time::EARLIEST, Time::from_seconds);
        Ok(Grant { user: user.into(), scopes: scopes.join(",").into(), issued, asked: self.asked })
    }

    fn text(&self, name: &str) -> Result<&'a str, Refusal> {
        let mut values = self.headers.values(name);
        let text = str::from_utf8(values.next().unwrap_or_default()).ok().filter(|_| values.next().is_none());
        text.ok_or(Reason::Malformed.because("a header of the session service's answer repeats, or is not UTF-8"))
    }
}
