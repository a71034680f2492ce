//! A route's name becomes an audience, which must not be one that another service has.

use crate::base::error::{Error, Result};
use crate::http::Request;
use crate::http::names::is_name;
use crate::http::template::{Placeholders, Template};
use serde::Deserialize;
use std::collections::BTreeMap;

/// The names that no route may have. It is read from the audiences of all the config's blocks.
#[derive(Debug, Default, Deserialize)]
#[serde(from = "Vec<String>")]
pub struct TakenNames {
    /// Each name with the fixed audience that it would get.
    fixed: BTreeMap<String, String>,
    /// The audiences that vary with the name and port alone, by their text.
    by_name: BTreeMap<String, Template>,
}

impl From<Vec<String>> for TakenNames {
    fn from(audiences: Vec<String>) -> Self {
        let parse = |text: &String| Some((text.clone(), Template::parse(text, &mut Placeholders::default()).ok()?));
        let mut templates: BTreeMap<String, Template> = audiences.iter().filter_map(parse).collect();
        let mut fixed = BTreeMap::new();
        for (audience, _) in templates.iter().filter(|(_, template)| template.is_literal()) {
            let names = templates.values().flat_map(|template| template.names_giving(audience));
            fixed.extend(names.map(|name| (name.to_owned(), audience.clone())));
        }
        templates.retain(|_, template| template.reads_route_name() && !template.has_open_placeholder());
        Self { fixed, by_name: templates }
    }
}

impl TakenNames {
    pub(super) fn check(&self, name: &str) -> Result<()> {
        let Some(audience) = self.fixed.get(name).or_else(|| self.of_shorter_name(name)) else { return Ok(()) };
        let problem = format!(
            "name: {name} has the audience of another service, {audience}, which its tokens would open; choose another name, or give that tidepool_auth another audience"
        );
        Err(Error::new(409, "conflict", problem))
    }

    /// Beside `svc:admin-<name>`, the `svc:<name>` of `admin-bob` is an audience of `bob`'s.
    fn of_shorter_name(&self, name: &str) -> Option<&String> {
        if self.by_name.len() < 2 {
            return None;
        }
        let mut request = Request::default();
        request.route.name = name.as_bytes();
        self.by_name.values().filter_map(|own| own.expand(&request)).find_map(|audience| {
            let audience = str::from_utf8(&audience).ok()?;
            let is_shorter = |other: &&str| other.len() < name.len() && is_name(other.as_bytes());
            self.by_name
                .iter()
                .find(|(_, other)| other.names_giving(audience).iter().any(is_shorter))
                .map(|(text, _)| text)
        })
    }
}
