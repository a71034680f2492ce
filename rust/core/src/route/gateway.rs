//! What `caddy tidepool nat` reports: that it is there, and which resting blocks it has cleared.

use super::Routes;
use super::holds::{GATEWAY_PREFIX, Gateway, Holds, REST_PREFIX};
use crate::base::error::{Error, Result};
use crate::base::record::{Plan, Record};
use crate::base::text::parse_body;
use crate::base::time::{SECOND, Time};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeSet;

const MAX_NAME: usize = 128;
const MAX_GATEWAYS: usize = 1000;
/// A report that clears nothing is stored only if the last one is this old.
const STORE_EVERY: i64 = 60 * SECOND;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayRequest {
    name: String,
    /// The gateway is gone for good, and no block is to wait for it.
    #[serde(default)]
    forget: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    cleared: Option<BTreeSet<String>>,
}

pub(super) fn check_gateway_name(field: &str, name: &str) -> Result<()> {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.@".contains(&byte);
    if name.len() <= MAX_NAME && name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.bytes().all(fits) {
        return Ok(());
    }
    Err(Error::field(
        field,
        format!("use up to {MAX_NAME} letters, digits and _ - . @, starting with a letter or digit"),
    ))
}

impl Routes {
    pub fn plan_gateway(&self, request: &GatewayRequest, body: &[u8], now: Time) -> Result<Plan> {
        let name = request.name.as_str();
        check_gateway_name("gateway", name)?;
        let table = self.read();
        let holds = &table.holds;
        let mut plan = Plan { status: 204, ..Plan::default() };
        for (other, gateway) in &holds.gateways {
            let goes = if other == name { request.forget } else { !gateway.value.is_live(now) };
            if goes {
                plan.records.push(Record::deletion(format!("{GATEWAY_PREFIX}{other}"), Some(gateway.stamp), now));
            }
        }
        if !request.forget {
            let report: Report = parse_body(body)?;
            plan.records.extend(note_report(holds, name, now)?);
            plan.records.extend(clear_rests(holds, name, &report.cleared.unwrap_or_default(), now)?);
        }
        Ok(plan)
    }
}

fn note_report(holds: &Holds, name: &str, now: Time) -> Result<Option<Record>> {
    let known = holds.gateways.get(name);
    if known.is_none() && holds.live_gateways(now).len() >= MAX_GATEWAYS {
        let problem = format!("gateway: {MAX_GATEWAYS} have reported in the last day; delete those that are gone");
        return Err(Error::new(409, "conflict", problem));
    }
    if known.is_some_and(|known| now < known.value.reported_at.plus(STORE_EVERY)) {
        return Ok(None);
    }
    let (key, stamp) = (format!("{GATEWAY_PREFIX}{name}"), known.map(|known| known.stamp));
    Record::new(key, stamp, Some(&Gateway { reported_at: now }), now).map(Some)
}

fn clear_rests(holds: &Holds, name: &str, ids: &BTreeSet<String>, now: Time) -> Result<Vec<Record>> {
    let (live, mut records) = (holds.live_gateways(now), Vec::new());
    for id in ids {
        let ports = id.split('@').next().unwrap_or_default();
        let Some(stored) = holds.rests.get(ports).filter(|stored| stored.value.id() == *id) else { continue };
        let mut rest = stored.value.clone();
        let is_news = rest.cleared_by.insert(name.to_owned());
        let key = format!("{REST_PREFIX}{ports}");
        if rest.awaited(&live).is_none() {
            records.push(Record::deletion(key, Some(stored.stamp), now));
        } else if is_news {
            records.push(Record::new(key, Some(stored.stamp), Some(&rest), now)?);
        }
    }
    Ok(records)
}

/// The live gateways, and the resting blocks with the gateways that each still waits for.
pub(super) fn describe(holds: &Holds, now: Time) -> Value {
    let live = holds.live_gateways(now);
    let gateways = live.iter().map(|&name| {
        let reported_at = holds.gateways[name].value.reported_at;
        json!({ "name": name, "reported_at": reported_at.whole_second().to_string() })
    });
    let resting = holds.rests.values().map(|stored| {
        let rest = &stored.value;
        let waits_for: Vec<_> = live.iter().filter(|&&gateway| !rest.cleared_by.contains(gateway)).collect();
        json!({ "id": rest.id(), "route": rest.route, "port_block": rest.port_block, "waits_for": waits_for })
    });
    json!({ "gateways": gateways.collect::<Vec<_>>(), "resting": resting.collect::<Vec<_>>() })
}
