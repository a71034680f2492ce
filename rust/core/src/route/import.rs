//! Files of many routes, as `caddy tidepool route list --json` prints them.

use super::names::check_name;
use super::record::RouteBody;
use crate::error::{Error, Result};
use crate::text::{decode_file, parse_body};
use crate::time::Time;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Deserialize)]
struct File {
    routes: Option<Vec<Box<RawValue>>>,
}

#[derive(Debug, Default, Serialize)]
pub struct RouteFile {
    /// Each as the API's import takes it.
    pub routes: Vec<Box<RawValue>>,
}

/// Checks a whole file as far as that needs no table, so that none of a bad one is imported.
pub fn read_route_file(content: &[u8]) -> Result<RouteFile> {
    let text = decode_file(content)?;
    let not_json = |error| Error::invalid(format!("not valid JSON: {error}"));
    let file = match text.trim_start().starts_with('[') {
        true => File { routes: Some(serde_json::from_str(&text).map_err(not_json)?) },
        false => serde_json::from_str(&text).map_err(not_json)?,
    };
    let routes = file.routes.ok_or_else(|| Error::invalid("it has no routes; give what `route list --json` prints"))?;
    let mut holders = BTreeMap::new();
    for (name, body) in named(&routes)? {
        for host in body.into_route(Time(0)).map_err(|error| of_route(&name, error))?.hosts {
            if let Some(holder) = holders.insert(host, name.clone()) {
                return Err(of_route(
                    &name,
                    Error::field("hosts", format!("one of them belongs to the route {holder} too")),
                ));
            }
        }
    }
    Ok(RouteFile { routes })
}

pub(super) fn read_batch(body: &[u8]) -> Result<Vec<(String, RouteBody)>> {
    named(&parse_body::<File>(body)?.routes.ok_or_else(|| Error::field("routes", "it is missing"))?)
}

fn named(routes: &[Box<RawValue>]) -> Result<Vec<(String, RouteBody)>> {
    #[derive(Deserialize)]
    struct Named {
        name: String,
    }
    let mut names = BTreeSet::new();
    let read = |(index, route): (usize, &RawValue)| {
        let Named { name } =
            parse_body(route.get().as_bytes()).map_err(|error| of_route(&format!("number {}", index + 1), error))?;
        let mistake = |error| of_route(&name.escape_debug().to_string(), error);
        check_name(&name).map_err(mistake)?;
        if !names.insert(name.clone()) {
            return Err(mistake(Error::field("name", "it stands twice; keep one")));
        }
        let body = parse_body(route.get().as_bytes()).map_err(mistake)?;
        Ok((name, body))
    };
    routes.iter().map(|route| &**route).enumerate().map(read).collect()
}

pub(super) fn of_route(name: &str, error: Error) -> Error {
    Error { message: format!("route {name}: {}", error.message), ..error }
}
