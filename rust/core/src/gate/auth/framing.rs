//! Which pages may hold a reply in a frame. A browser sends its cookies there too, so any other
//! page could steal the user's clicks.

use super::Auth;
use super::valid::Valid;
use crate::gate::policy::fits_policy;
use crate::http::Request;
use crate::http::names::request_host;
use crate::http::origin::Origin;

/// For `Content-Security-Policy`. It is added, so that the upstream's own policy holds too.
pub struct FramePolicy {
    pub text: Vec<u8>,
    /// No option asks for it, so it must not loosen the reply's `X-Frame-Options`.
    pub yields: bool,
}

impl Auth {
    /// `admitted` is the credential that lets the request pass, if any does.
    pub(super) fn frame_policy(&self, admitted: Option<&Valid>, request: &Request) -> Option<FramePolicy> {
        let is_asked_for = !self.policy.framed_by.is_empty();
        if !is_asked_for && !self.rests_on_ambient(admitted, request) {
            return None;
        }
        let named = self.policy.framed_by.iter().filter_map(|origin| Origin::of(&origin.expand(request)?));
        let mut sources = vec![b"'self'".to_vec()];
        for Origin(origin) in named.chain(self.allowed_origins(request)).chain(self.origins_of_ide(request)) {
            if fits_policy(&origin) && !sources.contains(&origin) {
                sources.push(origin);
            }
        }
        Some(FramePolicy { text: [b"frame-ancestors ", &sources.join(&b' ')[..]].concat(), yields: !is_asked_for })
    }

    /// For a request to a forwarded port: the hosts of the route's own upstream, on the request's port
    /// and on each that has a router.
    fn origins_of_ide(&self, request: &Request) -> Vec<Origin> {
        if !request.route.is_to_port {
            return Vec::new();
        }
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (name, sent) = (text(request.route.name), request.browser_host());
        let mut hosts: Vec<String> = Vec::new();
        if !request.route.is_by_host {
            hosts.push(text(&request_host(sent)));
        }
        hosts.extend(self.edge.host_patterns.iter().filter_map(|pattern| pattern.host_of(&name, None)));
        if !self.edge.host_patterns.is_empty() {
            hosts.extend(request.route.custom_hosts.iter().map(|host| text(host)));
        }
        let own_port = text(sent).rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        let default_port = if request.is_https() { 443 } else { 80 };
        let ports = || [own_port.unwrap_or(default_port)].into_iter().chain(self.edge.router_ports.iter().copied());
        let scheme = text(request.scheme());
        let urls =
            hosts.iter().flat_map(|host| ports().map(|port| format!("{scheme}://{host}:{port}")).collect::<Vec<_>>());
        urls.filter_map(|url| Origin::of(url.as_bytes())).collect()
    }
}
