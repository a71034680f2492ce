//! A route's name becomes an audience, which must not be one that another service has.

use crate::error::{Error, Result};
use crate::template::{Placeholders, Template};
use serde::Deserialize;
use std::collections::BTreeMap;

/// The names that no route may have, each with the fixed audience that it would get. It is read from
/// the audiences of all the config's blocks.
#[derive(Debug, Default, Deserialize)]
#[serde(from = "Vec<String>")]
pub struct TakenNames(BTreeMap<String, String>);

impl From<Vec<String>> for TakenNames {
    fn from(audiences: Vec<String>) -> Self {
        let parse = |text: &String| Some((text.clone(), Template::parse(text, &mut Placeholders::default()).ok()?));
        let templates: BTreeMap<String, Template> = audiences.iter().filter_map(parse).collect();
        let mut taken = BTreeMap::new();
        for (fixed, _) in templates.iter().filter(|(_, template)| template.is_literal()) {
            let names = templates.values().flat_map(|template| template.names_giving(fixed));
            taken.extend(names.map(|name| (name.to_owned(), fixed.clone())));
        }
        Self(taken)
    }
}

impl TakenNames {
    pub(super) fn check(&self, name: &str) -> Result<()> {
        let Some(audience) = self.0.get(name) else { return Ok(()) };
        let problem = format!(
            "name: {name} has the audience of another service, {audience}, which its tokens would open; choose another name, or give that tidepool_auth another audience"
        );
        Err(Error::new(409, "conflict", problem))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}
