//! A `public` path. It may have `<name>` and `<port>`, which are the request's own.

use crate::http::Request;
use crate::http::path::{Pattern, Readings};
use std::borrow::Cow;

#[derive(Debug)]
pub struct PublicPath {
    /// For one with `<name>` or `<port>`, an example of what it becomes.
    pattern: Pattern,
    /// As written, if it has either.
    varying: Option<String>,
}

impl PublicPath {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let example = fill(text, "name", "1024");
        Ok(Self { pattern: Pattern::parse(&example)?, varying: (example != text).then(|| text.to_owned()) })
    }

    pub fn reads_route(&self) -> bool {
        self.varying.is_some()
    }

    /// What it is for this request, if it matches the path.
    pub fn matching(&self, path: &Readings, request: &Request) -> Option<Cow<'_, Pattern>> {
        let pattern = match &self.varying {
            None => Cow::Borrowed(&self.pattern),
            Some(text) => {
                let [name, port] =
                    [request.route.name, request.route.port].map(|read| str::from_utf8(read).unwrap_or_default());
                let is_known = !name.is_empty() && (!port.is_empty() || !text.contains("<port>"));
                Cow::Owned(Pattern::parse(&fill(text, name, port)).ok().filter(|_| is_known)?)
            }
        };
        pattern.matches_every_reading(path).then_some(pattern)
    }
}

fn fill(text: &str, name: &str, port: &str) -> String {
    text.replace("<name>", name).replace("<port>", port)
}
