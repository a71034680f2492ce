//! Reads the arguments of `tidepool_auth`'s options.

use crate::base::error::{Error, Result};
use crate::credential::user::is_usable_scope;
use crate::http::origin::Origin;
use crate::http::template::{Part, Placeholders, Template, has_placeholder};

/// Reads each argument of one option.
pub(super) fn each<T>(
    option: &'static str,
    arguments: &[String],
    mut read: impl FnMut(&str) -> std::result::Result<T, &'static str>,
) -> Result<Vec<T>> {
    arguments.iter().map(|text| read(text).map_err(|problem| Error::option(option, text, problem))).collect()
}

pub(super) fn scope(text: &str) -> std::result::Result<String, &'static str> {
    is_usable_scope(text).then(|| text.to_owned()).ok_or("a scope is not empty and has no comma; list each apart")
}

/// `require_scope` takes `<name>` and `<port>`.
pub(super) fn required_scope(text: &str) -> std::result::Result<Template, &'static str> {
    Template::parse_value(&scope(text)?)
}

/// For an option that is the same for every request. What is meant to vary would be taken as text.
pub fn fixed(text: &str) -> std::result::Result<&str, &'static str> {
    if text.contains("<name>") || text.contains("<port>") || has_placeholder(text) {
        return Err(
            "it takes no <name>, <port> or placeholder; for a rule on the request's name, use audience, require_scope or require_claim",
        );
    }
    Ok(text)
}

pub(super) fn login_url(text: &str) -> std::result::Result<String, &'static str> {
    let is_absolute =
        ["http://", "https://"].iter().any(|scheme| text.starts_with(scheme)) && Origin::of(text.as_bytes()).is_some();
    if text.contains(['{', '<']) {
        Err("it takes no part of the request, so that no request can steer it; write the host out, or give a path")
    } else if !(is_absolute || (text.starts_with('/') && !text.starts_with("//")))
        || !text.bytes().all(|b| b.is_ascii_graphic() && b != b'\\')
    {
        Err("give a URL such as https://example.com/login, or a path such as /login, percent-encoded")
    } else {
        Ok(text.to_owned())
    }
}

pub(super) fn allowed_origin(
    text: &str,
    placeholders: &mut Placeholders,
) -> std::result::Result<Template, &'static str> {
    let origin = text.strip_suffix('/').unwrap_or(text);
    let is_one = |(_, authority): (&str, &str)| !authority.is_empty() && !authority.contains(['/', '*', '?', '#', '@']);
    if !origin.split_once("://").map_or(origin.starts_with('{'), is_one) {
        return Err("give a scheme, a host and maybe a port, such as https://app.example.com, with no path or *");
    }
    Template::parse_with_port(origin, placeholders)
}

pub(super) fn framing_origin(
    text: &str,
    placeholders: &mut Placeholders,
) -> std::result::Result<Template, &'static str> {
    let template = allowed_origin(text, placeholders)?;
    if template.has_port() {
        return Err("the workspace's own ports may frame it already; remove this origin");
    }
    if template.parts().iter().any(|part| matches!(part, Part::Literal(text) if !fits_policy(text.as_bytes()))) {
        return Err("give an origin such as https://app.example.com, in ASCII (punycode)");
    }
    Ok(template)
}

/// Whether text can stand in a `Content-Security-Policy` as one source, and mean only itself.
pub fn fits_policy(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/[]".contains(byte))
}

pub(super) fn metadata_url(text: &str, placeholders: &mut Placeholders) -> std::result::Result<Template, &'static str> {
    if !["https://", "http://"].iter().any(|scheme| text.starts_with(scheme)) || !fits_challenge(text.as_bytes()) {
        return Err("give a URL such as https://api.example.com/.well-known/oauth-protected-resource");
    }
    Template::parse(text, placeholders)
}

/// Whether text can stand between a challenge's quotes as one word.
pub fn fits_challenge(text: &[u8]) -> bool {
    text.iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(byte))
}
