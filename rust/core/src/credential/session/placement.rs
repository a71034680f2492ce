//! Under which name, paths and domain a new session is stored, so that one link covers all of its
//! workspace and no two workspaces' cookies replace each other.

use super::{HOST_ONLY_PREFIX, Jar, Session, SessionKind, suffix};
use crate::base::time::SECOND;
use crate::http::Request;
use crate::http::names::{host_name, request_host};
use crate::http::template::Template;
use std::collections::BTreeSet;

impl Session {
    /// The `Set-Cookie` values: the new session's, then those that clear out old ones. `wanted` are the block's audiences, and `audience` is the session's.
    pub fn set_cookies(
        &self,
        value: &str,
        audience: &str,
        wanted: &[Template],
        jar: &Jar,
        request: &Request,
    ) -> Vec<String> {
        let SessionKind::Own { ttl, domain: template, is_framed } = &self.kind else { return Vec::new() };
        let domain = template.as_ref().and_then(|template| domain_for(template, request));
        let by_path = jar.paths_of_route(request).filter(|_| wanted.iter().all(Template::reads_route_name));
        let (paths, is_one_route) = match by_path {
            Some(by_path) if domain.is_none() && !self.cookie.starts_with(HOST_ONLY_PREFIX) => by_path,
            Some(_) => (BTreeSet::from(["/".to_owned()]), false),
            None => {
                let is_by_host =
                    request.route.is_by_host && (domain.is_none() || template.iter().any(Template::reads_route_name));
                (BTreeSet::from(["/".to_owned()]), is_by_host)
            }
        };
        let is_alone = matches!(wanted, [only] if only.is_literal() || (is_one_route && !only.has_placeholder()));
        let suffix = suffix(audience.as_bytes());
        let suffix =
            if is_alone && !jar.is_contested(&self.cookie) { "" } else { str::from_utf8(&suffix).unwrap_or_default() };
        let domain = domain.map(|domain| format!("; Domain={domain}")).unwrap_or_default();
        let set_cookie = |name: &str, value: &str, path: &str, seconds: i64| {
            let is_secure = request.is_https() || name.starts_with(HOST_ONLY_PREFIX) || name.starts_with("__Secure-");
            let reach = match (is_framed, is_secure) {
                (true, _) => "SameSite=None; Secure; Partitioned",
                (false, true) => "SameSite=Lax; Secure",
                (false, false) => "SameSite=Lax",
            };
            format!("{name}={value}; Path={path}{domain}; Max-Age={seconds}; HttpOnly; {reach}")
        };
        let name = format!("{}{suffix}", self.cookie);
        let mut all: Vec<_> = paths.iter().map(|path| set_cookie(&name, value, path, ttl / SECOND)).collect();
        // A browser does not say where it has a cookie. Those that pile up are where this one goes.
        for old in jar.crowded_out(&name, value, request) {
            all.extend(paths.iter().map(|path| set_cookie(old, "", path, 0)));
        }
        all
    }
}

/// A custom host lies outside the domain, and a browser would refuse the cookie there.
fn domain_for(template: &Template, request: &Request) -> Option<String> {
    let domain = host_name(str::from_utf8(&template.expand(request)?).ok()?)?;
    let host = request_host(request.browser_host());
    matches!(host.strip_suffix(domain.as_bytes())?, [] | [.., b'.']).then_some(domain)
}

impl Jar {
    /// Whether blocks with different audiences make this cookie.
    fn is_contested(&self, cookie: &str) -> bool {
        let makers = self.uses.iter().filter(|own| own.is_own && own.name == cookie);
        makers.map(|own| &own.audiences).collect::<BTreeSet<_>>().len() > 1
    }

    /// If the request was routed by path: where its route is, under each pattern and as the browser
    /// knows it, and whether no other route is there too.
    fn paths_of_route(&self, request: &Request) -> Option<(BTreeSet<String>, bool)> {
        let (sent, name) = (request.as_sent().0, str::from_utf8(request.route.name).ok()?);
        let names_route = |path: &[u8]| {
            self.paths.iter().any(|own| own.match_path(path).is_some_and(|read| read.name == name.as_bytes()))
        };
        let is_plain = |outer: &&[u8]| outer.iter().all(|b| b.is_ascii_graphic() && *b != b';');
        let outer = match request.route.is_by_host {
            true => None,
            false if names_route(sent) => Some(&sent[..0]),
            false => sent.strip_suffix(request.path).filter(is_plain).filter(|_| names_route(request.path)),
        };
        let outer = str::from_utf8(outer?).ok()?;
        let all = || self.paths.iter().map(|pattern| pattern.path_of(name));
        let paths =
            all().map(
                |(path, _)| if outer.is_empty() && path.is_empty() { "/".to_owned() } else { format!("{outer}{path}") },
            );
        Some((paths.collect(), all().all(|(_, is_own)| is_own)))
    }
}
