//! `allow` and `graphql`: which scopes open which path or root field.

use super::arguments::{each, fixed, scope};
use super::spec::AllowSpec;
use crate::base::error::{Error, Result};
use crate::http::graphql::{self, Operation, RootFields};
use crate::http::path::{Pattern, Reading, Readings};
use crate::http::refusal::{Reason, Refusal};
use crate::http::{Body, Request, header};
use std::cmp::Reverse;
use std::collections::BTreeMap;

const ANY: &str = "*";
const UNMAPPED: Refusal = Reason::InsufficientScope.because("no allow line covers this request");
const LACKS_SCOPE: Refusal = Reason::InsufficientScope.because("the credential lacks a scope that this request needs");

#[derive(Debug)]
pub struct ScopeMap {
    /// The most specific first.
    paths: Vec<PathRule>,
    graphql: Vec<Pattern>,
    fields: BTreeMap<(Operation, String), Vec<String>>,
}

#[derive(Debug)]
struct PathRule {
    method: String,
    pattern: Pattern,
    scopes: Vec<String>,
}

/// What is left to check once the path is allowed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Inspection {
    None,
    /// A GraphQL socket's handshake, which a server could also take for a request.
    NoBody,
    Fields,
}

/// Why the map does not allow a request.
pub enum Denial {
    Refused(Refusal),
    /// It depends on the body, which has not been read.
    NeedsBody,
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Whom a request is checked for.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// Whether they have all of some scopes.
    holds: &'a dyn Fn(&[String]) -> bool,
    /// The `public` path that lets them in, but for the lines that it covers.
    public: Option<&'a Pattern>,
}

impl<'a> Caller<'a> {
    pub fn holding(holds: &'a dyn Fn(&[String]) -> bool) -> Self {
        Self { holds, public: None }
    }

    pub fn anonymous(public: Option<&'a Pattern>) -> Self {
        Self { holds: &<[String]>::is_empty, public }
    }

    fn is_held_to(&self, rule: &PathRule) -> bool {
        self.public.is_none_or(|public| public.covers(&rule.pattern))
    }
}

impl ScopeMap {
    pub fn new(lines: &[AllowSpec], graphql: &[String]) -> Result<Option<Self>> {
        let mut map =
            Self { paths: Vec::new(), graphql: each("graphql", graphql, Pattern::parse)?, fields: BTreeMap::new() };
        for line in lines {
            let written = [&line.method, &line.operation, &line.path, &line.field].map(String::as_str);
            let written: Vec<&str> = written.into_iter().filter(|word| !word.is_empty()).collect();
            map.add(line).map_err(|problem| Error::option("allow", &written.join(" "), problem))?;
        }
        if let (Some(path), []) = (graphql.first(), lines) {
            return Err(Error::option("graphql", path, "no field is allowed; add a line such as: allow query * read"));
        }
        map.paths.sort_by_key(|rule| (Reverse(rule.pattern.specificity()), rule.method == ANY, rule.method == "GET"));
        Ok((!lines.is_empty()).then_some(map))
    }

    fn add(&mut self, line: &AllowSpec) -> std::result::Result<(), &'static str> {
        const REPEATED: &str = "it stands twice; put all its scopes on one line";
        let scopes = line.scopes.iter().map(|text| scope(fixed(text)?)).collect::<std::result::Result<_, _>>()?;
        if line.operation.is_empty() && line.field.is_empty() {
            if !line.path.starts_with(['/', '*']) {
                return Err(
                    "write one method and a path, as in allow GET /v1/*, or in lower case as in allow query FIELD",
                );
            }
            let (method, pattern) = (line.method.to_ascii_uppercase(), Pattern::parse(&line.path)?);
            if method != ANY && (method.is_empty() || !method.bytes().all(|b| b.is_ascii_uppercase() || b == b'-')) {
                return Err("give one method, such as GET, or *");
            }
            if self.paths.iter().any(|rule| rule.method == method && rule.pattern.is_like(&pattern)) {
                return Err(REPEATED);
            }
            self.paths.push(PathRule { method, pattern, scopes });
            return Ok(());
        }
        let operation = Operation::named(&line.operation).filter(|_| line.method.is_empty() && line.path.is_empty());
        let operation = operation.ok_or("give a method and a path, or query, mutation or subscription and a field")?;
        let is_name = !line.field.is_empty() && line.field.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        if !is_name && line.field != ANY {
            return Err("give one root field's name, or *");
        }
        if self.graphql.is_empty() {
            return Err("it is for GraphQL; name the endpoint too, as in: graphql /graphql");
        }
        self.fields.insert((operation, line.field.clone()), scopes).map_or(Ok(()), |_| Err(REPEATED))
    }

    pub fn headers(&self) -> impl Iterator<Item = &'static str> {
        let of_body = [header::CONTENT_TYPE, header::CONTENT_ENCODING].into_iter().filter(|_| !self.graphql.is_empty());
        header::METHOD_OVERRIDES.into_iter().chain(of_body)
    }

    /// The request must be allowed however its path and method are read.
    pub fn check(&self, request: &Request, caller: Caller) -> std::result::Result<(), Denial> {
        let path = Readings::of(request.path);
        if path.hides_dot_segment() {
            return Err(Reason::BadPath.because("the path has a dot segment that some servers resolve").into());
        }
        let own = if request.extended_connect { b"GET" } else { request.method };
        let mut inspection = Inspection::None;
        for method in request.method_overrides().chain([own.into()]) {
            inspection = inspection.max(self.check_method(request, &method, &path, caller)?);
        }
        match (inspection, request.body) {
            (Inspection::None, _) | (Inspection::NoBody, Body::Whole([])) => Ok(()),
            (_, Body::Unread) => Err(Denial::NeedsBody),
            (_, Body::Unreadable) => Err(Reason::BadRequest.because("the request's body could not be read").into()),
            (_, Body::TooLarge) => Err(graphql::TOO_LARGE.into()),
            (_, Body::Whole(body)) => Ok(self.check_fields(graphql::root_fields(request, body)?, caller)?),
        }
    }

    fn check_method(
        &self,
        request: &Request,
        method: &[u8],
        path: &Readings,
        caller: Caller,
    ) -> std::result::Result<Inspection, Refusal> {
        let mut inspection = Inspection::None;
        for reading in Readings::ALL {
            inspection = inspection.max(self.check_reading(request, method, path, reading, caller)?);
        }
        // Some servers read /a;x/b or /a\b as /a/b. That path needs no line of its own, but if it
        // has a stricter one, a wide line must not let the request slip past it.
        let loose = path.loosely();
        if let Some(loose) = &loose {
            match self.check_reading(request, method, &Readings::of(loose), Reading::Matched, caller) {
                Err(UNMAPPED) => {}
                other => inspection = inspection.max(other?),
            }
        }
        // Likewise, many servers read /admin/ as /admin.
        let matched = loose.as_deref().unwrap_or(path.get(Reading::Matched));
        if let Some(without_slash) = matched.strip_suffix(b"/").filter(|rest| !rest.is_empty())
            && let Some(rule) = self.rule_for(method, &Readings::of(without_slash), Reading::Matched)
            && rule.pattern.is_exact()
            && caller.is_held_to(rule)
            && !(caller.holds)(&rule.scopes)
        {
            return Err(LACKS_SCOPE);
        }
        Ok(inspection)
    }

    fn rule_for(&self, method: &[u8], path: &Readings, reading: Reading) -> Option<&PathRule> {
        self.paths.iter().find(|rule| rule.covers(method) && rule.pattern.matches(path, reading))
    }

    fn check_reading(
        &self,
        request: &Request,
        method: &[u8],
        path: &Readings,
        reading: Reading,
        caller: Caller,
    ) -> std::result::Result<Inspection, Refusal> {
        let grants =
            |rule: Option<&PathRule>| (caller.holds)(&rule.ok_or(UNMAPPED)?.scopes).then_some(()).ok_or(LACKS_SCOPE);
        let rule = self.rule_for(method, path, reading);
        // Some servers reach the endpoint by any path below it, unless a line says what else is there.
        let has_own_line =
            |endpoint: &Pattern| rule.is_some_and(|rule| rule.pattern.specificity().0 > endpoint.specificity().0 + 1);
        let covers = |endpoint: &&Pattern| {
            endpoint.matches(path, reading) || (endpoint.is_above(path, reading) && !has_own_line(endpoint))
        };
        let Some(endpoint) = self.graphql.iter().filter(covers).max_by_key(|endpoint| endpoint.specificity()) else {
            let is_open = caller.public.is_some() && !rule.is_some_and(|rule| caller.is_held_to(rule));
            return if is_open { Ok(()) } else { grants(rule) }.map(|()| Inspection::None);
        };
        // A public path below the endpoint, such as a playground's, opens its pages and no GraphQL.
        let is_public_page =
            caller.public.is_some_and(|public| !public.covers(endpoint) && !endpoint.matches(path, reading));
        if is_public_page
            && matches!(method, b"GET" | b"HEAD")
            && !request.is_upgrade()
            && !graphql::is_in_url(request.query)
        {
            return Ok(Inspection::NoBody);
        }
        // A wider line, such as one for /*, does not open the endpoint.
        let own = rule.filter(|rule| rule.pattern.is_like(endpoint) || has_own_line(endpoint));
        if request.is_upgrade() {
            grants(own.filter(|_| request.is_websocket()))?;
            return Ok(if graphql::is_in_url(request.query) { Inspection::Fields } else { Inspection::NoBody });
        }
        if !matches!(method, b"GET" | b"HEAD") && (own.is_some() || method != b"POST") {
            grants(own)?;
        }
        Ok(Inspection::Fields)
    }

    pub fn check_fields(&self, fields: RootFields, caller: Caller) -> std::result::Result<(), Refusal> {
        for (operation, field) in fields {
            let scopes = self.fields.get(&(operation, field)).or_else(|| self.fields.get(&(operation, ANY.to_owned())));
            if !(caller.holds)(scopes.ok_or(UNMAPPED)?) {
                return Err(LACKS_SCOPE);
            }
        }
        Ok(())
    }
}

impl PathRule {
    fn covers(&self, method: &[u8]) -> bool {
        self.method == ANY || header::is(method, &self.method) || (self.method == "GET" && method == b"HEAD")
    }
}
