//! Config text with `{placeholders}` and `<name>`. The host supplies the values, which are never
//! expanded again.

use crate::http::Request;
use smallvec::SmallVec;
use std::collections::BTreeSet;

const PORT_PLACEHOLDER: &str = "tidepool.port";
const HOST_PLACEHOLDERS: [&str; 2] = ["http.request.host", "http.request.hostport"];

/// The placeholders that one gate reads, in the order in which the host sends their values.
#[derive(Debug, Default)]
pub struct Placeholders(pub Vec<String>);

impl Placeholders {
    fn index_of(&mut self, key: &str) -> usize {
        self.0.iter().position(|known| known == key).unwrap_or_else(|| {
            self.0.push(key.to_owned());
            self.0.len() - 1
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Part {
    Literal(String),
    RouteName,
    /// Only where an option gives `<port>` a meaning.
    Port,
    Placeholder {
        key: String,
        index: usize,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Template(Vec<Part>);

pub type Expansion = SmallVec<[u8; 64]>;

impl Template {
    pub fn parse(text: &str, placeholders: &mut Placeholders) -> Result<Self, &'static str> {
        let template = Self::parse_with_port(text, placeholders)?;
        if template.has_port() {
            return Err("<port> belongs in tidepool_route; here, use {tidepool.port}");
        }
        Ok(template)
    }

    pub fn parse_with_port(text: &str, placeholders: &mut Placeholders) -> Result<Self, &'static str> {
        let mut parts = Vec::new();
        let mut rest = text;
        while let Some(first) = rest.chars().next() {
            if let Some(after) = rest.strip_prefix("<name>") {
                parts.push(Part::RouteName);
                rest = after;
            } else if let Some(after) = rest.strip_prefix("<port>") {
                parts.push(Part::Port);
                rest = after;
            } else if first == '{' {
                let (key, after) = rest[1..].split_once('}').ok_or("a { is never closed; add the }")?;
                parts.push(match key {
                    "tidepool.name" => Part::RouteName,
                    _ => Part::Placeholder { key: key.to_owned(), index: placeholders.index_of(key) },
                });
                rest = after;
            } else {
                match parts.last_mut() {
                    Some(Part::Literal(literal)) => literal.push(first),
                    _ => parts.push(Part::Literal(first.into())),
                }
                rest = &rest[first.len_utf8()..];
            }
        }
        Ok(Self(parts))
    }

    /// For a scope or a claim's value, which takes only the request's name and port. Other braces are text.
    pub fn parse_value(text: &str) -> Result<Self, &'static str> {
        let text = text.replace("{tidepool.name}", "<name>").replace("{tidepool.port}", "<port>");
        if has_placeholder(&text) {
            return Err("it takes <name> and <port>, but no placeholder; for a variable, write {$NAME}");
        }
        let literal = |text: &str| (!text.is_empty()).then(|| Part::Literal(text.to_owned()));
        let mut parts = Vec::new();
        for (index, between_names) in text.split("<name>").enumerate() {
            parts.extend((index > 0).then_some(Part::RouteName));
            for (index, piece) in between_names.split("<port>").enumerate() {
                parts.extend((index > 0).then_some(Part::Port).into_iter().chain(literal(piece)));
            }
        }
        Ok(Self(parts))
    }

    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    pub fn is_literal(&self) -> bool {
        self.0.iter().all(|part| matches!(part, Part::Literal(_)))
    }

    pub fn has_placeholder(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Placeholder { .. }))
    }

    pub fn reads_route_name(&self) -> bool {
        self.0.contains(&Part::RouteName)
    }

    pub fn has_port(&self) -> bool {
        self.0.contains(&Part::Port)
    }

    /// The text for this request, or nothing if any of its variable parts comes out empty.
    pub fn expand(&self, request: &Request) -> Option<Expansion> {
        self.expand_for_port(request, request.route.port)
    }

    pub fn expand_for_port(&self, request: &Request, port: &[u8]) -> Option<Expansion> {
        let mut text = Expansion::new();
        for part in &self.0 {
            let value = if matches!(part, Part::Port) { port } else { part.value(request) };
            if value.is_empty() {
                return None;
            }
            text.extend_from_slice(value);
        }
        Some(text)
    }

    /// Whether [`Self::expand`] would give `text`.
    pub fn matches(&self, text: &[u8], request: &Request) -> bool {
        self.rest_of(text, request).is_some_and(<[u8]>::is_empty)
    }

    /// Whether `text` starts with what [`Self::expand`] would give.
    pub fn starts(&self, text: &[u8], request: &Request) -> bool {
        self.rest_of(text, request).is_some()
    }

    fn rest_of<'t>(&self, text: &'t [u8], request: &Request) -> Option<&'t [u8]> {
        self.0.iter().try_fold(text, |rest, part| match part.value(request) {
            [] => None,
            value => rest.strip_prefix(value),
        })
    }

    /// The routes' names by which it varies with this request. A placeholder such as `{host}` can hold one too.
    pub fn names<'a>(&'a self, request: &'a Request) -> impl Iterator<Item = &'a [u8]> {
        let name = request.route.name;
        self.0.iter().filter_map(move |part| match part {
            Part::RouteName => Some(name),
            Part::Placeholder { key, .. } if part.is_open_placeholder() => {
                let value = part.value(request);
                let is_route_host = request.route.is_by_host && HOST_PLACEHOLDERS.contains(&key.as_str());
                let holds_name =
                    || !name.is_empty() && memchr::memmem::find(&value.to_ascii_lowercase(), name).is_some();
                Some(if is_route_host || holds_name() { name } else { value })
            }
            _ => None,
        })
    }

    /// Whether it has a placeholder that may stand for any text.
    pub fn has_open_placeholder(&self) -> bool {
        self.0.iter().any(Part::is_open_placeholder)
    }

    /// With `<name>` for its placeholders, as [`Self::names`] reads them where there is no route.
    pub fn with_placeholders_as_name(&self) -> Self {
        let is_name = |part: &Part| !self.reads_route_name() && part.is_open_placeholder();
        Self(self.0.iter().map(|part| if is_name(part) { Part::RouteName } else { part.clone() }).collect())
    }

    /// Each `<name>` with which some request could make it `text`.
    pub fn names_giving<'t>(&self, text: &'t str) -> BTreeSet<&'t str> {
        const LONGEST_TEXT: usize = 512;
        if !self.reads_route_name() || text.len() > LONGEST_TEXT {
            return BTreeSet::new();
        }
        // The text that is left after the parts so far, and the name that they have read.
        let mut readings = BTreeSet::from([(text, None)]);
        for part in &self.0 {
            readings = readings.into_iter().flat_map(|(rest, name)| part.readings(rest, name)).collect();
        }
        readings.into_iter().filter(|(rest, _)| rest.is_empty()).filter_map(|(_, name)| name).collect()
    }

    /// Whether some request could make it `text`, judged by its literal ends.
    pub fn could_match(&self, text: &str) -> bool {
        let literal = |part: Option<&Part>| match part {
            Some(Part::Literal(literal)) => literal.clone(),
            _ => String::new(),
        };
        let (start, end) = (literal(self.0.first()), literal(self.0.last()));
        if self.is_literal() {
            text == start
        } else {
            text.strip_prefix(&start).is_some_and(|rest| rest.ends_with(&end))
        }
    }
}

/// Whether text has one of Caddy's placeholders, where other braces are only text.
pub fn has_placeholder(text: &str) -> bool {
    ["{env.", "{file.", "{http.", "{tidepool."].iter().any(|start| text.contains(start))
}

impl Part {
    fn is_open_placeholder(&self) -> bool {
        matches!(self, Self::Placeholder { key, .. } if key != PORT_PLACEHOLDER)
    }

    /// Each way in which it could be the start of `text`: what is left, and the name read so far.
    fn readings<'t>(&self, text: &'t str, name: Option<&'t str>) -> Vec<(&'t str, Option<&'t str>)> {
        let splits = (1..=text.len()).filter_map(|length| text.split_at_checked(length));
        let reading = |(start, rest): (&'t str, &'t str)| match self {
            Self::Literal(literal) => (start == literal).then_some((rest, name)),
            Self::RouteName => name.is_none_or(|name| name == start).then_some((rest, Some(start))),
            _ => {
                (self.is_open_placeholder() || start.bytes().all(|byte| byte.is_ascii_digit())).then_some((rest, name))
            }
        };
        splits.filter_map(reading).collect()
    }
    pub fn value<'a, 'r: 'a>(&'a self, request: &Request<'r>) -> &'a [u8] {
        match self {
            Self::Literal(text) => text.as_bytes(),
            Self::RouteName => request.route.name,
            Self::Port => request.route.port,
            Self::Placeholder { index, .. } => request.placeholders.get(*index).copied().unwrap_or_default(),
        }
    }
}
