//! Why a request is refused, and how that is told to the client.

use super::header::BEARER;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    BadPath,
    BadRequest,
    Missing,
    Malformed,
    UnknownKey,
    BadSignature,
    Expired,
    NotYetValid,
    WrongIssuer,
    WrongAudience,
    WrongType,
    Revoked,
    InsufficientScope,
    ClaimMismatch,
    CrossOrigin,
    NotShared,
    NotMetered,
    ModelNotAllowed,
    NoRoute,
    TooLarge,
    RateLimited,
    QuotaExceeded,
    UpstreamDown,
    Unavailable,
}

impl Reason {
    pub const ALL: [Self; 24] = [
        Self::BadPath,
        Self::BadRequest,
        Self::Missing,
        Self::Malformed,
        Self::UnknownKey,
        Self::BadSignature,
        Self::Expired,
        Self::NotYetValid,
        Self::WrongIssuer,
        Self::WrongAudience,
        Self::WrongType,
        Self::Revoked,
        Self::InsufficientScope,
        Self::ClaimMismatch,
        Self::CrossOrigin,
        Self::NotShared,
        Self::NotMetered,
        Self::ModelNotAllowed,
        Self::NoRoute,
        Self::TooLarge,
        Self::RateLimited,
        Self::QuotaExceeded,
        Self::UpstreamDown,
        Self::Unavailable,
    ];

    pub fn code(self) -> &'static str {
        self.describe().1
    }

    pub fn status(self) -> u16 {
        self.describe().0
    }

    fn describe(self) -> (u16, &'static str) {
        match self {
            Self::BadPath => (400, "bad_path"),
            Self::BadRequest => (400, "bad_request"),
            Self::Missing => (401, "missing"),
            Self::Malformed => (401, "malformed"),
            Self::UnknownKey => (401, "unknown_key"),
            Self::BadSignature => (401, "bad_signature"),
            Self::Expired => (401, "expired"),
            Self::NotYetValid => (401, "not_yet_valid"),
            Self::WrongIssuer => (401, "wrong_issuer"),
            Self::WrongAudience => (401, "wrong_audience"),
            Self::WrongType => (401, "wrong_type"),
            Self::Revoked => (401, "revoked"),
            Self::InsufficientScope => (403, "insufficient_scope"),
            Self::ClaimMismatch => (403, "claim_mismatch"),
            Self::CrossOrigin => (403, "cross_origin"),
            Self::NotShared => (403, "not_shared"),
            Self::NotMetered => (403, "not_metered"),
            Self::ModelNotAllowed => (403, "model_not_allowed"),
            Self::NoRoute => (404, "no_route"),
            Self::TooLarge => (413, "too_large"),
            Self::RateLimited => (429, "rate_limited"),
            Self::QuotaExceeded => (429, "quota_exceeded"),
            Self::UpstreamDown => (502, "upstream_down"),
            Self::Unavailable => (503, "unavailable"),
        }
    }

    pub const fn because(self, message: &'static str) -> Refusal {
        Refusal { reason: self, message }
    }
}

/// The message is a constant without quotes, so nothing that a client sent is reflected, and it
/// fits a JSON string and a header parameter as it stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub message: &'static str,
}

impl Refusal {
    pub fn body(&self) -> String {
        let (code, message) = (self.reason.code(), self.message);
        format!("{{\"error\":{{\"code\":\"{code}\",\"message\":\"{message}\"}}}}\n")
    }

    /// `WWW-Authenticate` with RFC 6750's parameters, which name no error when no credential was sent.
    pub fn challenge(&self, scheme: &str) -> Option<String> {
        let error = match self.reason.status() {
            _ if self.reason == Reason::Missing => return Some(challenge(scheme)),
            401 => "invalid_token",
            403 => "insufficient_scope",
            _ => return None,
        };
        Some(format!("{}, error=\"{error}\", error_description=\"{}\"", challenge(scheme), self.message))
    }
}

/// One that names no error.
pub fn challenge(scheme: &str) -> String {
    format!("{scheme} realm=\"tidepool\"")
}

/// A refusal, with all that is sent beside it.
pub struct Refused {
    pub refusal: Refusal,
    pub challenges: Vec<String>,
    /// In seconds.
    pub retry_after: Option<u64>,
    /// Where a browser is sent in place of the refusal.
    pub login_page: Option<Vec<u8>>,
    pub set_cookies: Vec<String>,
    /// What a person sees in place of the code's usual page.
    pub page: Option<String>,
    /// A cause that only the operator can mend, for the log.
    pub problem: Option<&'static str>,
}

impl From<Refusal> for Refused {
    fn from(refusal: Refusal) -> Self {
        Self {
            refusal,
            challenges: Vec::from_iter(refusal.challenge(BEARER)),
            // A ledger that knows the real wait replaces it.
            retry_after: (refusal.reason == Reason::RateLimited).then_some(1),
            login_page: None,
            set_cookies: Vec::new(),
            page: None,
            problem: None,
        }
    }
}
