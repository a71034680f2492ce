//! A `tidepool_auth` block, checked once and turned into types that cannot be wrong.

mod arguments;
mod claim_options;
mod login;
mod metering;
mod public;
mod scope_map;
mod shared_origin;
mod spec;

pub(super) use arguments::{fits_challenge, fits_policy, fixed};
pub(super) use metering::Metering;
pub(super) use scope_map::{Caller, Denial};
pub use spec::{AuthSpec, LimitsSpec, PolicySpec};

use super::Description;
use super::source::Source;
use crate::base::error::{Error, Result};
use crate::base::time::{DAY, SECOND};
use crate::credential::identity::ClaimRules;
use crate::credential::session::{CookieUse, Session};
use crate::credential::sign_in::cookies::SESSIONS;
use crate::credential::who::Who;
use crate::http::header::{BASIC, BEARER};
use crate::http::path;
use crate::http::template::{Part, Placeholders, Template};
use crate::http::{Request, header, origin, refusal};
use crate::limit::{Cap, Rate, Rule};
use arguments::{allowed_origin, each, framing_origin, login_url, metadata_url, required_scope};
use claim_options::{claim_outputs, claim_rules};
use public::PublicPath;
use scope_map::ScopeMap;

const DEFAULT_LEEWAY: i64 = 5 * SECOND;

#[derive(Debug)]
pub struct Policy {
    pub(super) audiences: Vec<Template>,
    pub(super) leeway: i64,
    pub(super) sources: Vec<Source>,
    pub(super) takes_stored_keys: bool,
    pub(super) claim_rules: ClaimRules,
    /// The placeholder name and the header of each of `claim_rules.forwarded`.
    pub(super) claim_outputs: Vec<(String, Option<String>)>,
    /// The headers that only the edge may set.
    pub(super) owned_headers: Vec<String>,
    pub(super) required_scopes: Vec<Template>,
    /// Whether a required scope or claim has `<name>` or `<port>`.
    pub(super) has_varying_requirement: bool,
    pub(super) scope_map: Option<ScopeMap>,
    /// The schemes of a 401's challenges, in order.
    pub(super) challenges: Vec<String>,
    pub(super) public: Vec<PublicPath>,
    pub(super) allow_preflight: bool,
    pub(super) keep_credential: bool,
    pub(super) allow_shared_cache: bool,
    pub(super) session: Option<Session>,
    /// The session's cookie, and those of `from cookie`.
    pub(super) cookies: Vec<CookieUse>,
    pub(super) login_url: Option<String>,
    /// With `login`: those who may open everything behind the block.
    pub(super) login: Option<Vec<Who>>,
    pub(super) allowed_origins: Vec<Template>,
    pub(super) framed_by: Vec<Template>,
    pub(super) resource_metadata: Option<Template>,
    needs_own_origin: bool,
    pub(super) close_on_expiry: bool,
    /// Whether a route's `public` opens this block. It does not open one that guards something
    /// else on the same host, nor one that requires more than a credential.
    pub(super) guards_route: bool,
    /// With the quotas.
    pub(super) limits: Vec<Rule>,
    pub(super) metering: Metering,
    /// Blocks with the same rate share their counters, under this name.
    pub(super) failures: Option<(String, Rate)>,
    /// How many leading path segments the audiences read by number.
    path_depth: usize,
    /// The audiences' placeholders that are captures of a regular expression.
    captures: Vec<Part>,
    placeholders: Placeholders,
}

impl Policy {
    pub fn new(spec: &PolicySpec) -> Result<Self> {
        let mut placeholders = Placeholders::default();
        let session = spec.session.as_ref().map(|session| Session::new(session, &mut placeholders)).transpose()?;
        if spec.audience.is_empty() && session.as_ref().is_some_and(Session::is_own) {
            return Err(Error::option("session", "", "a session is made from a token for one audience; add audience"));
        }
        if spec.audience.is_empty() && spec.stored_keys {
            return Err(Error::option("stored_keys", "", "a stored key passes only for its audience; add audience"));
        }
        login::check_neighbours(spec)?;
        if spec.audience.is_empty() && !spec.has_admin_token && !spec.has_api_keys && session.is_none() {
            return Err(Error::option(
                "tidepool_auth",
                "",
                "it could accept nothing; add audience, api_keys or admin_token",
            ));
        }
        let audiences = each("audience", &spec.audience, |text| match text {
            "" => Err("it is empty; name one, such as svc:chat"),
            text => Template::parse(text, &mut placeholders),
        })?;
        shared_origin::check_audiences(spec, &audiences)?;
        let leeway = spec.leeway.unwrap_or(DEFAULT_LEEWAY);
        if !(0..=DAY).contains(&leeway) {
            return Err(Error::option("leeway", "", "give a duration from 0s to 24h"));
        }
        let claim_outputs = claim_outputs(&spec.claims)?;
        let claim_headers = claim_outputs.iter().filter_map(|(_, header)| header.clone());
        let variables = || audiences.iter().flat_map(Template::parts);
        let is_capture =
            |part: &&Part| matches!(part, Part::Placeholder { key, .. } if key.starts_with("http.regexp."));
        let failures = spec.limit_failures.as_deref().map(|rate| match Rate::parse(rate, None) {
            Ok(parsed) => Ok((format!("limit_failures {rate}"), parsed)),
            Err(problem) => Err(Error::option("limit_failures", rate, problem)),
        });
        let (sources, claim_rules) = (sources(spec)?, claim_rules(spec)?);
        let scope_map = ScopeMap::new(&spec.allow, &spec.graphql)?;
        let public = each("public", &spec.public, PublicPath::parse)?;
        let framed_by = spec.session.as_ref().map_or(&[][..], |session| &session.framed_by);
        let required_scopes = each("require_scope", &spec.require_scope, required_scope)?;
        let login = login::read(spec, &audiences)?;
        let mut cookies = cookie_uses(session.as_ref(), &sources, &spec.audience, &claim_rules);
        cookies.extend(login.iter().flat_map(|_| SESSIONS.uses()));
        Ok(Self {
            has_varying_requirement: !required_scopes.iter().all(Template::is_literal)
                || claim_rules.varying().next().is_some(),
            leeway,
            cookies,
            login,
            login_url: each("login_url", spec.login_url.as_slice(), login_url)?.pop(),
            allowed_origins: each("allow_origin", &spec.allow_origin, |text| allowed_origin(text, &mut placeholders))?,
            framed_by: each("framed_by", framed_by, |text| framing_origin(text, &mut placeholders))?,
            resource_metadata: each("resource_metadata", spec.resource_metadata.as_slice(), |text| {
                metadata_url(text, &mut placeholders)
            })?
            .pop(),
            session,
            challenges: challenges(spec, &sources),
            sources,
            takes_stored_keys: spec.stored_keys,
            claim_rules,
            owned_headers: header::IDENTITY.map(String::from).into_iter().chain(claim_headers).collect(),
            claim_outputs,
            required_scopes,
            scope_map,
            public,
            allow_preflight: spec.allow_preflight,
            keep_credential: spec.keep_credential,
            allow_shared_cache: spec.allow_shared_cache,
            needs_own_origin: shared_origin::needs_own_origin(spec),
            close_on_expiry: spec.close_on_expiry,
            guards_route: audiences.iter().any(Template::reads_route_name)
                && spec.require_scope.is_empty()
                && spec.require_claim.is_empty()
                && spec.require_claim_prefix.is_empty(),
            limits: Rule::list(&spec.limits, &spec.quotas, &mut placeholders)?,
            metering: Metering::read(spec)?,
            failures: failures.transpose()?,
            path_depth: variables().map(segments_read).max().unwrap_or(0),
            captures: variables().filter(is_capture).cloned().collect(),
            audiences,
            placeholders,
        })
    }

    pub fn describe(&self) -> Description {
        let mut description = Description::of_rules(&self.limits, &self.placeholders);
        description.meter = self.metering.name();
        description.stores_counts =
            self.metering != Metering::Off || self.limits.iter().any(|rule| matches!(rule.cap(None), Cap::Quota(..)));
        description.has_login = self.login.is_some();
        description.reads_origin = self.login_url.is_some()
            || self.login.is_some()
            || self.session.is_some()
            || !self.allowed_origins.is_empty()
            || self.sources.iter().any(Source::is_ambient);
        description.headers = self.headers_read(description.reads_origin).into_iter().map(String::from).collect();
        description.headers.extend_from_slice(&self.owned_headers);
        if !self.challenges.iter().any(|scheme| scheme == BEARER) {
            description.other_challenges = self.challenges.iter().map(|scheme| refusal::challenge(scheme)).collect();
        }
        description.needs_own_origin = self.needs_own_origin;
        description.keeps_credential = self.keep_credential;
        description.claim_headers = self.claim_outputs.iter().filter_map(|(_, header)| header.clone()).collect();
        description.cookies.clone_from(&self.cookies);
        description.claims = self.claim_outputs.iter().map(|(name, _)| name.clone()).collect();
        description.reads_route_name |= self
            .audiences
            .iter()
            .chain(&self.allowed_origins)
            .chain(&self.framed_by)
            .chain(&self.resource_metadata)
            .any(Template::reads_route_name)
            || self.allowed_origins.iter().any(Template::has_port)
            || self.has_varying_requirement
            || self.public.iter().any(PublicPath::reads_route);
        for source in &self.sources {
            match source {
                Source::Header { name, .. } => description.redact.headers.insert(name.clone()),
                Source::Query(name) => description.redact.parameters.insert(name.clone()),
                _ => false,
            };
        }
        description
    }

    fn headers_read(&self, reads_origin: bool) -> Vec<&str> {
        let mut names = vec![header::ACCEPT, header::CONNECTION, header::UPGRADE];
        if self.allow_preflight {
            names.extend([header::ORIGIN, header::PREFLIGHT_METHOD]);
            names.extend(header::METHOD_OVERRIDES);
        }
        if self.metering.reads_calls() {
            names.extend([header::ACCEPT_ENCODING, header::CONTENT_ENCODING, header::CONTENT_TYPE]);
            names.extend(header::METHOD_OVERRIDES);
        }
        names.extend(self.sources.iter().filter_map(Source::header));
        if let Some(map) = &self.scope_map {
            names.extend(map.headers().collect::<Vec<&str>>());
        }
        if reads_origin {
            names.extend(origin::HEADERS);
        }
        if self.session.is_some() || self.login.is_some() {
            names.push(header::COOKIE);
        }
        names
    }

    /// How many leading segments of this request's path an audience reads. Where a capture came
    /// from is not known, so it is taken to be the first segment that is its text, or else has it.
    pub(super) fn segments_read(&self, request: &Request) -> usize {
        let reach = |capture: &Part| {
            let (text, path) = (path::lower_case(capture.value(request)), path::decode(request.path));
            let path = path::lower_case(&path);
            let end = memchr::memmem::find(&path, &text).filter(|_| !text.is_empty())? + text.len();
            let whole = path::segments(&path).position(|segment| *segment == *text).map(|index| index + 1);
            whole.max(Some(path::segments(&path[..end]).count()))
        };
        self.captures.iter().filter_map(reach).fold(self.path_depth, usize::max)
    }
}

fn sources(spec: &PolicySpec) -> Result<Vec<Source>> {
    if spec.from.is_empty() {
        let key_header = Source::Header { name: "X-Api-Key".into(), schemes: vec![BEARER.into()] };
        let for_keys = [key_header, Source::Basic].into_iter().filter(|_| spec.has_api_keys || spec.stored_keys);
        return Ok([Source::Bearer, Source::WebSocket, Source::Query("token".into())]
            .into_iter()
            .chain(for_keys)
            .collect());
    }
    let mut sources = Vec::new();
    for source in spec.from.iter().map(Source::new) {
        let source = source?;
        if !sources.contains(&source) {
            sources.push(source);
        }
    }
    if spec.audience.is_empty()
        && spec.session.is_none()
        && sources.iter().all(|source| matches!(source, Source::Query(_)))
    {
        return Err(Error::option(
            "from",
            &spec.from[0].written(),
            "it could accept nothing: only a JWT is read from a URL; add another source",
        ));
    }
    Ok(sources)
}

/// Registry clients take a Bearer challenge's realm for a URL, so only what the block reads is asked for.
fn challenges(spec: &PolicySpec, sources: &[Source]) -> Vec<String> {
    let read: Vec<&str> = sources.iter().flat_map(Source::authorization_schemes).collect();
    let has_bearer = read.iter().any(|scheme| scheme.eq_ignore_ascii_case(BEARER));
    let for_tokens = if has_bearer { Some(BEARER) } else { read.first().copied() };
    // Git and its like send Basic credentials only when asked, but browsers would show a dialog.
    let basic = spec.from.iter().any(|from| from.source == "basic").then_some(BASIC);
    let schemes = match (basic, for_tokens) {
        // Some HTTP libraries fail on a 401 with no challenge.
        (None, None) => [Some("Tidepool"), None],
        // MCP clients read only the first, and Podman follows the first that it knows.
        _ if spec.resource_metadata.is_some() => [for_tokens, basic],
        _ => [basic, for_tokens],
    };
    schemes.into_iter().flatten().map(String::from).collect()
}

fn cookie_uses(
    session: Option<&Session>,
    sources: &[Source],
    audiences: &[String],
    rules: &ClaimRules,
) -> Vec<CookieUse> {
    let made_elsewhere =
        |name: &str| CookieUse { name: name.to_owned(), is_own: false, audiences: Vec::new(), claims: Vec::new() };
    let mut uses = Vec::new();
    for source in sources {
        if let Source::Cookie(name) = source {
            uses.push(made_elsewhere(name));
        }
    }
    match session {
        Some(session) if session.is_own() => uses.push(CookieUse {
            name: session.cookie.clone(),
            is_own: true,
            audiences: audiences.to_vec(),
            claims: rules.roots().map(String::from).collect(),
        }),
        Some(session) => uses.push(made_elsewhere(&session.cookie)),
        None => {}
    }
    uses
}

fn segments_read(part: &Part) -> usize {
    let Part::Placeholder { key, .. } = part else { return 0 };
    let Some(rest) = ["http.request.uri", "http.request.orig_uri"].iter().find_map(|uri| key.strip_prefix(uri)) else {
        return 0;
    };
    match rest.strip_prefix(".path.").map(str::parse::<usize>) {
        Some(Ok(index)) => index.saturating_add(1),
        _ if rest.starts_with(".query") || rest.starts_with(".prefixed_query") => 0,
        _ => usize::MAX,
    }
}
