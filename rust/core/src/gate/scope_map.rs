//! `allow` and `graphql`: which scopes open which path or root field.

use super::policy::{each, scope};
use super::spec::AllowSpec;
use super::{Need, Stop};
use crate::error::{Error, Result};
use crate::graphql::{self, Operation};
use crate::http::path::{Pattern, Reading, Readings};
use crate::http::{Request, header};
use crate::refusal::{Reason, Refusal};
use std::cmp::Reverse;
use std::collections::BTreeMap;

const ANY: &str = "*";
const UNMAPPED: Refusal = Reason::InsufficientScope.because("no allow line covers this request");
const LACKS_SCOPE: Refusal = Reason::InsufficientScope.because("the credential lacks a scope that this request needs");

#[derive(Debug)]
pub(super) struct ScopeMap {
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

/// Whether the caller has all of some scopes.
type Holds<'a> = &'a dyn Fn(&[String]) -> bool;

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
        let scopes = line.scopes.iter().map(|text| scope(text)).collect::<std::result::Result<_, _>>()?;
        if line.operation.is_empty() && line.field.is_empty() {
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
    pub fn check(&self, request: &Request, holds: Holds) -> std::result::Result<(), Stop> {
        let path = Readings::of(request.path);
        if path.hides_dot_segment() {
            return Err(Reason::BadPath.because("the path has a dot segment that some servers resolve").into());
        }
        let own = if request.extended_connect { b"GET" } else { request.method };
        let overrides = header::METHOD_OVERRIDES.iter().flat_map(|name| request.header_values(name));
        let mut needs_fields = false;
        for method in overrides.chain([own]) {
            for reading in Readings::ALL {
                needs_fields |= self.check_reading(request, method, &path, reading, holds)?;
            }
        }
        if needs_fields { self.check_fields(request, holds) } else { Ok(()) }
    }

    /// Returns whether the request's root fields have to be checked as well.
    fn check_reading(
        &self,
        request: &Request,
        method: &[u8],
        path: &Readings,
        reading: Reading,
        holds: Holds,
    ) -> std::result::Result<bool, Refusal> {
        let grants = |rule: Option<&PathRule>| holds(&rule.ok_or(UNMAPPED)?.scopes).then_some(()).ok_or(LACKS_SCOPE);
        let rule = self.paths.iter().find(|rule| rule.covers(method) && rule.pattern.matches(path, reading));
        let covers = |endpoint: &&Pattern| endpoint.matches(path, reading) || endpoint.is_above(path, reading);
        let Some(endpoint) = self.graphql.iter().find(covers) else { return grants(rule).map(|()| false) };
        if rule.is_some_and(|rule| rule.pattern.specificity().0 > endpoint.specificity().0 + 1) {
            // A line for something below the endpoint, such as its schema.
            return grants(rule).map(|()| false);
        }
        // A wider line, such as one for /*, does not open the endpoint.
        let own = rule.filter(|rule| rule.pattern.is_like(endpoint));
        let is_get = matches!(method, b"GET" | b"HEAD");
        if request.is_upgrade() {
            grants(own)?;
            return Ok(!request.is_websocket() || graphql::is_in_url(request.query));
        }
        if !is_get && (own.is_some() || method != b"POST") {
            grants(own)?;
        }
        Ok(true)
    }

    fn check_fields(&self, request: &Request, holds: Holds) -> std::result::Result<(), Stop> {
        for (operation, field) in graphql::root_fields(request, request.body.ok_or(Stop::Need(Need::Body))?)? {
            let scopes = self.fields.get(&(operation, field)).or_else(|| self.fields.get(&(operation, ANY.to_owned())));
            if !holds(scopes.ok_or(UNMAPPED)?) {
                return Err(LACKS_SCOPE.into());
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
