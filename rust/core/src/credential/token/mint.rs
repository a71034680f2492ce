//! Minting HS256 tokens for the API.

use crate::base::error::{Error, Result};
use crate::base::text::OneOrMany;
use crate::base::time::{SECOND, Time, format_duration, parse_duration};
use crate::credential::jwt::{HS256_HEADER, MAX_TOKEN_BYTES};
use crate::credential::keys::Keyring;
use crate::credential::revocation::{IssueTimes, Kind, LONGEST_LEAD, Topic};
use crate::credential::user::{check_user, is_usable_scope};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

const DEFAULT_TTL: i64 = 3600 * SECOND;
const DEFAULT_AUDIENCE: &str = "operator";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MintRequest {
    pub actor: String,
    pub scope: Option<OneOrMany>,
    pub ttl: Option<String>,
    /// The default is for a body with no such field. `null` is what a caller's missing value becomes.
    #[serde(default = "default_audience")]
    pub audience: Option<String>,
}

fn default_audience() -> Option<String> {
    Some(DEFAULT_AUDIENCE.to_owned())
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteTokenRequest {
    pub actor: String,
    pub service: String,
    pub ttl: Option<String>,
}

impl TryFrom<RouteTokenRequest> for MintRequest {
    type Error = Error;

    fn try_from(request: RouteTokenRequest) -> Result<Self> {
        if request.service.is_empty() || request.service.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(Error::field("service", "give the service's name, with no spaces"));
        }
        let audience = Some(format!("svc:{}", request.service));
        Ok(Self { actor: request.actor, scope: None, ttl: request.ttl, audience })
    }
}

#[derive(Debug, Serialize)]
pub struct Minted {
    pub token: String,
    pub actor: String,
    pub expires_at: String,
    pub jti: String,
}

#[derive(Serialize)]
struct MintedClaims<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    iss: Option<&'a str>,
    sub: &'a str,
    aud: &'a str,
    iat: i64,
    exp: i64,
    jti: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    scope: Vec<String>,
}

pub fn mint(
    request: MintRequest,
    keys: &Keyring,
    max_ttl: i64,
    issue_times: &IssueTimes,
    now: Time,
    random: [u8; 12],
) -> Result<Minted> {
    if request.actor.is_empty() {
        return Err(Error::field("actor", "it is empty; name the user that the token is for"));
    }
    check_user(&request.actor).map_err(|problem| Error::field("actor", problem))?;
    let audience = request.audience.as_deref().filter(|audience| !audience.trim().is_empty());
    let audience =
        audience.ok_or_else(|| Error::field("audience", "it is empty; name the service, such as svc:chat"))?;
    let issued = issue_times.after_revocations(now);
    let expires = now.plus(lifetime(request.ttl.as_deref(), max_ttl)?).seconds();
    let (secret, iss) = keys.signer().ok_or_else(|| Error::unavailable("there is no secret to sign with"))?;
    let claims = MintedClaims {
        iss,
        sub: &request.actor,
        aud: audience,
        iat: now.seconds(),
        exp: expires,
        jti: token_id(issued, random),
        scope: scopes(request.scope)?,
    };
    let payload = serde_json::to_vec(&claims).map_err(|error| Error::invalid(error.to_string()))?;
    let signed = format!("{HS256_HEADER}.{}", URL_SAFE_NO_PAD.encode(payload));
    let token = format!("{signed}.{}", URL_SAFE_NO_PAD.encode(secret.sign(signed.as_bytes())));
    if token.len() > MAX_TOKEN_BYTES {
        return Err(Error::invalid("the token would be over 16 KiB; shorten its actor, audience or scope"));
    }
    for topic in [Topic::Mark(Kind::Subject, claims.sub), Topic::Mark(Kind::Audience, audience), Topic::Minted] {
        issue_times.note(topic, issued, now);
    }
    let jti = claims.jti;
    Ok(Minted { token, actor: request.actor, expires_at: Time::from_seconds(expires).to_string(), jti })
}

fn lifetime(ttl: Option<&str>, max_ttl: i64) -> Result<i64> {
    let Some(text) = ttl.filter(|text| !text.is_empty()) else { return Ok(DEFAULT_TTL.min(max_ttl)) };
    match parse_duration(text) {
        Some(ttl) if ttl > max_ttl => {
            Err(Error::field("ttl", format!("it is above max_ttl, which is {}", format_duration(max_ttl))))
        }
        Some(ttl) if ttl >= SECOND => Ok(ttl),
        _ => Err(Error::field("ttl", "give a duration of at least 1s, such as 1m30s")),
    }
}

fn scopes(scope: Option<OneOrMany>) -> Result<Vec<String>> {
    let scopes = match scope {
        Some(OneOrMany::One(text)) => text.split_whitespace().map(str::to_owned).collect(),
        Some(OneOrMany::Many(scopes)) => scopes,
        None => Vec::new(),
    };
    match scopes.iter().find(|scope| !is_usable_scope(scope)) {
        Some(scope) => Err(Error::field("scope", format!("{scope:?} is empty or has a comma; list each scope apart"))),
        None => Ok(scopes),
    }
}

/// Carries the instant of minting, which `iat` gives only to the second.
fn token_id(now: Time, random: [u8; 12]) -> String {
    format!("tp{:016x}{}", now.0, URL_SAFE_NO_PAD.encode(random))
}

/// When a token was issued, for revocations. One of ours gives the instant. Any other gives the
/// start of its second, so that it counts as before all revocations in that second.
pub fn issued_at(iat: Time, id: &str) -> Time {
    let minted = id.strip_prefix("tp").and_then(|rest| i64::from_str_radix(rest.get(..16)?, 16).ok()).map(Time);
    minted
        .filter(|minted| (iat..=iat.plus(LONGEST_LEAD)).contains(&minted.whole_second()))
        .unwrap_or(iat.whole_second())
}
