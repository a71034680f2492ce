//! What a verified credential says, boiled down to what one block needs on every request.

mod rules;

use crate::base::digest::{Digest, Seed};
use crate::base::json::{Claims, Json};
use crate::base::time::Time;
use crate::credential::api_key::ApiKey;
use crate::credential::caller::CallerName;
use crate::credential::grant::Hashes;
use crate::credential::keys::SignedBy;
use crate::credential::revocation::{Kind, Mark};
use crate::credential::sign_in::{Account, SignInSession};
use crate::credential::token::issued_at;
use crate::http::Request;
use crate::http::refusal::{Reason, Refusal};
use crate::http::template::Template;
use compact_str::CompactString;
use smallvec::SmallVec;
use std::borrow::Cow;

use crate::credential::user::check_user;
pub use rules::{ClaimRules, LOGOUT_EVENT, Requirement, scopes_in};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Jwt,
    ApiKey,
    Admin,
    Session,
    /// The session of someone who has signed in.
    SignIn,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jwt => "jwt",
            Self::ApiKey => "api_key",
            Self::Admin => "admin",
            Self::Session | Self::SignIn => "session",
        }
    }

    /// Such a credential lasts long, so it is never read from a URL.
    pub fn is_key(self) -> bool {
        matches!(self, Self::ApiKey | Self::Admin)
    }
}

#[derive(Debug)]
pub struct Identity {
    pub method: Method,
    /// The `typ` of the token, or of the link that began the session. Empty if there is none.
    pub token_type: CompactString,
    /// Empty for a token with no subject.
    pub user: CompactString,
    /// The token's `iss`, or nothing.
    pub issuer: CompactString,
    /// Tells this user from a namesake of another issuer.
    pub user_key: Option<Digest>,
    /// Comma-separated.
    pub scopes: CompactString,
    pub audiences: SmallVec<[CompactString; 1]>,
    pub not_before: Time,
    pub expires: Time,
    /// The value for each of the block's `claim` lines.
    pub claims: Box<[Box<str>]>,
    /// Whether it meets the claim rules that are the same for every request.
    pub meets_fixed_rules: bool,
    /// Its values for each of the other rules.
    pub varying_claims: Box<[Box<[Box<str>]>]>,
    /// The token's `jti`, or nothing.
    pub id: CompactString,
    /// Entra's `uti`, which it has in place of a `jti`.
    pub entra_id: CompactString,
    /// The token's `sub`, if the user id comes from another claim.
    pub subject: CompactString,
    /// [`Time::EARLIEST`] if it does not say.
    pub issued: Time,
    pub api_key: Option<Box<ApiKey>>,
    pub signed_by: SignedBy,
    /// When a session service was asked about it, if that is how it is known.
    pub confirmed: Option<Time>,
    pub signed_in: Option<Box<SignedIn>>,
}

#[derive(Debug)]
pub struct SignedIn {
    pub session: SignInSession,
    pub account: Account,
    /// They are among the WHO of `login`, and so need no share.
    pub is_named_by_block: bool,
    pub hashes: Hashes,
}

/// What a session service has said of a cookie that it accepts.
pub struct Grant {
    pub user: CompactString,
    /// Comma-separated.
    pub scopes: CompactString,
    pub issued: Time,
    pub asked: Time,
}

impl Identity {
    pub fn from_claims(
        claims: &Claims,
        token_type: &str,
        issuer: Option<&str>,
        rules: &ClaimRules,
    ) -> Result<Self, Refusal> {
        let time = |name, problem| match claims.get(name) {
            Some(value) => value.number().and_then(Time::from_json_number).map(Some).ok_or(malformed(problem)),
            None => Ok(None),
        };
        let expires = time("exp", "the token's exp is not a number")?.ok_or(malformed("the token has no exp"))?;
        let issued = time("iat", "the token's iat is not a number")?;
        let not_before = time("nbf", "the token's nbf is not a number")?.max(issued).unwrap_or(Time::EARLIEST);
        let user = user(claims, rules)?;
        let text = |name| claims.get(name).and_then(Json::scalar).map(CompactString::from).unwrap_or_default();
        let id = text("jti");
        Ok(Self {
            issued: issued.map_or(Time::EARLIEST, |iat| issued_at(iat, &id)),
            id,
            entra_id: text("uti"),
            subject: if rules.user.is_some() { text("sub") } else { CompactString::default() },
            api_key: None,
            signed_by: SignedBy::default(),
            confirmed: None,
            signed_in: None,
            token_type: token_type.into(),
            method: Method::Jwt,
            issuer: issuer.unwrap_or_default().into(),
            user_key: user_key(&Seed::STABLE, b"token", issuer.unwrap_or_default(), user.as_bytes()),
            user: user.into(),
            scopes: rules.scopes_of(claims),
            audiences: audiences_in(rules.audience_in(claims)),
            not_before,
            expires,
            claims: rules
                .forwarded
                .iter()
                .map(|path| path.find(claims).map(header_value).unwrap_or_default())
                .collect(),
            meets_fixed_rules: rules
                .required
                .iter()
                .all(|rule| rule.varies() || rule.holds(rule.values_in(claims), &Request::default())),
            varying_claims: rules.varying().map(|rule| rule.values_in(claims).map(Box::from).collect()).collect(),
        })
    }

    /// For a credential that is not a token.
    pub fn without_claims(method: Method, user: &str, scopes: &str, rules: &ClaimRules) -> Self {
        Self {
            token_type: CompactString::default(),
            method,
            user: user.into(),
            issuer: CompactString::default(),
            user_key: user_key(&Seed::STABLE, method.name().as_bytes(), "", user.as_bytes()),
            scopes: scopes.into(),
            audiences: SmallVec::new(),
            not_before: Time::EARLIEST,
            expires: Time::NEVER,
            claims: Box::default(),
            meets_fixed_rules: method == Method::Admin || rules.required.is_empty(),
            varying_claims: Box::default(),
            id: CompactString::default(),
            entra_id: CompactString::default(),
            subject: CompactString::default(),
            issued: Time::EARLIEST,
            api_key: None,
            signed_by: SignedBy::default(),
            confirmed: None,
            signed_in: None,
        }
    }

    pub fn from_api_key(key: ApiKey, rules: &ClaimRules) -> Self {
        let plain = Self::without_claims(Method::ApiKey, &key.name, &key.scopes, rules);
        let audiences = key.audiences().map(CompactString::from).collect();
        Self { audiences, issued: key.created, expires: key.expires, api_key: Some(key.into()), ..plain }
    }

    /// For a control plane's cookie.
    pub fn confirmed(grant: &Grant, audience: &str, rules: &ClaimRules) -> Self {
        Self {
            audiences: (!audience.is_empty()).then(|| audience.into()).into_iter().collect(),
            issued: grant.issued,
            confirmed: Some(grant.asked),
            ..Self::without_claims(Method::Session, &grant.user, &grant.scopes, rules)
        }
    }

    /// `None` for a token with no subject.
    pub fn caller_name(&self) -> Option<CallerName<'_>> {
        (!self.user.is_empty()).then(|| match self.method {
            Method::ApiKey => CallerName::Key(&self.user),
            Method::Admin => CallerName::Admin,
            Method::Jwt | Method::Session | Method::SignIn => CallerName::User(&self.user),
        })
    }

    /// What it can be revoked by. A key has none: it ends when its file or its record says so.
    pub fn marks(&self) -> impl Iterator<Item = Mark<'_>> {
        let own = [
            (Kind::Id, &self.id),
            (Kind::Id, &self.entra_id),
            (Kind::Subject, &self.user),
            (Kind::Subject, &self.subject),
        ];
        let audiences = self.audiences.iter().map(|audience| (Kind::Audience, audience));
        let other_ids = self.signed_in.iter().flat_map(|own| &own.account.ids).map(|id| (Kind::Subject, id));
        let all = own.into_iter().chain(audiences).chain(other_ids);
        let issued = |kind| if kind == Kind::Audience { self.got_audience() } else { self.issued };
        all.filter(|(_, value)| !value.is_empty() && !self.method.is_key()).map(move |(kind, value)| Mark {
            kind,
            value,
            issued: issued(kind),
        })
    }

    /// When it was given its audience. A session service and a sign-in give one anew to whoever may
    /// have it now, so revoking an audience or deleting a name ends only what they gave before.
    pub fn got_audience(&self) -> Time {
        self.confirmed.or(self.signed_in.as_ref().map(|own| own.session.opened)).unwrap_or(self.issued)
    }

    /// Leeway is for another machine's clock, so only a token gets it.
    pub fn ends(&self, leeway: i64) -> Time {
        self.expires.plus(if self.method == Method::Jwt { leeway } else { 0 })
    }

    pub fn check_time(&self, now: Time, leeway: i64) -> Result<(), Refusal> {
        if now >= self.ends(leeway) {
            Err(Reason::Expired.because("the credential has expired"))
        } else if now.plus(leeway) < self.not_before {
            Err(Reason::NotYetValid.because("the token is not valid yet"))
        } else {
            Ok(())
        }
    }

    pub fn has_scopes(&self, wanted: &[String]) -> bool {
        self.method == Method::Admin || wanted.iter().all(|wanted| self.scopes.split(',').any(|scope| scope == wanted))
    }

    pub fn has_required_scope(&self, wanted: &Template, request: &Request) -> bool {
        self.method == Method::Admin || self.scopes.split(',').any(|scope| wanted.matches(scope.as_bytes(), request))
    }

    /// With no request, the rules that depend on one are passed over.
    pub fn has_required_claims(&self, rules: &ClaimRules, request: Option<&Request>) -> bool {
        let meets_others =
            |request| rules.varying().zip(&self.varying_claims).all(|(rule, own)| rule.holds(own.iter(), request));
        self.meets_fixed_rules && request.is_none_or(meets_others)
    }

    /// Only a key can do without.
    pub fn needs_audience(&self) -> bool {
        !self.method.is_key() || !self.audiences.is_empty()
    }

    /// Roughly the heap that this takes, for the cache's budget.
    pub fn size(&self) -> usize {
        let own = self.audiences.iter().chain([&self.user, &self.scopes, &self.id, &self.entra_id, &self.subject]);
        let own = own.chain([&self.token_type, &self.issuer]);
        let claims = self.claims.iter().chain(self.varying_claims.iter().flatten());
        let lengths = own.map(CompactString::len).chain(claims.map(|claim| claim.len()));
        let key = self.api_key.as_ref().map_or(0, |key| key.size());
        let signed_in = self.signed_in.as_ref().map_or(0, |own| 2 * size_of::<SignedIn>() + own.hashes.size());
        size_of::<Self>() + key + signed_in + lengths.map(|length| length + size_of::<CompactString>()).sum::<usize>()
    }
}

pub(crate) fn audiences_in(claim: Option<Json>) -> SmallVec<[CompactString; 1]> {
    claim.into_iter().flat_map(Json::elements).filter_map(Json::string).map(CompactString::from).collect()
}

pub fn user_key(seed: &Seed, kind: &[u8], issuer: &str, user: &[u8]) -> Option<Digest> {
    (!user.is_empty()).then(|| seed.key(&[kind, issuer.as_bytes(), user]))
}

const fn malformed(message: &'static str) -> Refusal {
    Reason::Malformed.because(message)
}

fn user<'a>(claims: &Claims<'a>, rules: &ClaimRules) -> Result<Cow<'a, str>, Refusal> {
    let claim = match &rules.user {
        Some(path) => Some(path.find(claims).ok_or(malformed("the token lacks the claim that user_claim names"))?),
        None => claims.get("sub"),
    };
    let Some(claim) = claim else { return Ok(Cow::default()) };
    let user = claim.string().or_else(|| claim.number().map(Cow::from));
    let user = user.ok_or(malformed("the token's user id is not a string or a number"))?;
    check_user(&user).map_err(malformed)?;
    Ok(user)
}

/// An array's elements are joined by commas, and an object stays JSON.
fn header_value(claim: Json) -> Box<str> {
    let encoded = |value: Json| encode(&value.scalar().unwrap_or(value.0.into()), claim.is_array());
    claim.elements().into_iter().map(encoded).collect::<Vec<_>>().join(",").into()
}

/// Percent-encodes what an upstream would read as something else.
fn encode(text: &str, is_element: bool) -> String {
    let mut encoded = String::new();
    for (at, c) in text.char_indices() {
        let rest = &text.as_bytes()[at + c.len_utf8()..];
        // HTTP and list parsers drop a space at either end, and " admin" would arrive as "admin".
        let is_outer_space = c.is_whitespace() && (at == 0 || rest.is_empty());
        let starts_escape = c == '%' && rest.get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
        if is_outer_space || disturbs_layout(c) || (is_element && (c == ',' || starts_escape)) {
            encoded.extend(c.encode_utf8(&mut [0; 4]).bytes().map(percent_encoding::percent_encode_byte));
        } else {
            encoded.push(c);
        }
    }
    encoded
}

/// A control, a line break or an override of the text's direction, which can forge a line in a log.
fn disturbs_layout(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}
