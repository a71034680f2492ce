//! Keeps credentials out of logs.

use crate::credential::in_text;
use crate::http::{cut, header, query};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

const REDACTED: &[u8] = b"REDACTED";
/// With those of other APIs, whose clients send a key there out of habit.
const USUAL_HEADERS: [&str; 7] =
    [header::AUTHORIZATION, "Proxy-Authorization", "Cookie", "Set-Cookie", "X-Api-Key", "Api-Key", "X-Goog-Api-Key"];
const USUAL_PARAMETERS: [&str; 4] = ["token", "access_token", "api_key", "apikey"];

/// Where a config takes credentials from, beyond the usual places.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Redactor {
    pub headers: BTreeSet<String>,
    pub parameters: BTreeSet<String>,
}

impl Redactor {
    /// What may be logged of a header's value, if not all of it. A URL is passed under any other
    /// name, since `Referer`, `Location` and their kin all hold one.
    pub fn redact(&self, name: &[u8], value: &[u8]) -> Option<Vec<u8>> {
        let mut secret = USUAL_HEADERS.into_iter().chain(self.headers.iter().map(String::as_str));
        if secret.any(|secret| header::could_pass_for(name, secret)) {
            return Some(REDACTED.to_vec());
        }
        let mut redacted = if value.contains(&b'?') { self.url(value, MAX_URL_NESTING) } else { value.to_vec() };
        if memchr::memmem::find(&redacted, header::ENCODED_SUBPROTOCOL.as_bytes()).is_some() {
            let entries = header::split(&redacted, b',').map(|entry| if is_encoded(entry) { REDACTED } else { entry });
            redacted = entries.collect::<Vec<_>>().join(&b',');
        }
        for credential in in_text::find(&redacted).into_iter().rev() {
            redacted.splice(credential, REDACTED.iter().copied());
        }
        (redacted != value).then_some(redacted)
    }

    fn url(&self, url: &[u8], nesting: usize) -> Vec<u8> {
        let (path, query) = cut(url, b'?');
        let parameters = query.split(|&b| b == b'&').map(|pair| {
            let (name, value) = cut(pair, b'=');
            if self.is_secret(&query::decode(name), &query::decode(value), nesting) {
                [name, b"=", REDACTED].concat()
            } else {
                pair.to_vec()
            }
        });
        [path, b"?", &parameters.collect::<Vec<_>>().join(&b'&')].concat()
    }

    /// A parameter may itself be a URL with a credential, as a login page's `return_to` is.
    fn is_secret(&self, name: &[u8], value: &[u8], nesting: usize) -> bool {
        let mut names = USUAL_PARAMETERS.into_iter().chain(self.parameters.iter().map(String::as_str));
        (names.any(|own| header::is(name, own)) && !value.is_empty())
            || is_encoded(value)
            || !in_text::find(value).is_empty()
            || (value.contains(&b'?') && (nesting == 0 || self.url(value, nesting - 1) != value))
    }
}

const MAX_URL_NESTING: usize = 3;

fn is_encoded(subprotocol: &[u8]) -> bool {
    subprotocol.trim_ascii().starts_with(header::ENCODED_SUBPROTOCOL.as_bytes())
}
