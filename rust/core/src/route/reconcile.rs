//! After two tables have been merged, two routes may hold the same host or ports.

use super::Routes;
use super::block::Blocks;
use super::entries::Entry;
use super::table::KEY_PREFIX;
use crate::error::Result;
use crate::record::{Plan, Record};
use crate::time::Time;
use std::collections::{BTreeMap, BTreeSet};

impl Routes {
    /// The route that was created first keeps them.
    pub fn plan_reconciliation(&self, now: Time) -> Result<Plan> {
        let table = self.read();
        let could_clash = |entry: &&Entry| !entry.route.hosts.is_empty() || entry.route.port_block.is_some();
        let mut entries: Vec<&Entry> =
            table.entries().filter(|entry| entry.source.is_none()).filter(could_clash).collect();
        entries.sort_by_key(|entry| (entry.route.created, &entry.name));
        let (mut hosts, mut blocks) = (BTreeMap::<&str, &str>::new(), Blocks::default());
        let (mut plan, mut losers, mut winners) = (Plan::default(), BTreeMap::new(), BTreeSet::new());
        for entry in entries {
            let (name, mut route) = (&*entry.name, entry.route.clone());
            let mut lose = |what: String, holder: &str| {
                plan.warnings.push(format!("the route {name} loses {what}, which the older route {holder} has too"));
                winners.insert(holder.to_owned());
            };
            for host in &entry.route.hosts {
                let holder = *hosts.entry(host).or_insert(name);
                if holder != name {
                    lose(format!("the host {host}"), holder);
                    route.hosts.retain(|own| own != host);
                }
            }
            if let Some(block) = route.port_block {
                let holder = blocks.holders(block).next().map(str::to_owned);
                match holder {
                    None => blocks.insert(block, name),
                    Some(holder) => {
                        lose(format!("the ports {block}"), &holder);
                        route.port_block = None;
                    }
                }
            }
            if route != entry.route {
                losers.insert(name, route);
            }
        }
        // The winners are written too, since on a node of the first release a loser displaces them from the index of hosts.
        for entry in table.entries().filter(|entry| losers.contains_key(&*entry.name) || winners.contains(&*entry.name))
        {
            let route = losers.get(&*entry.name).unwrap_or(&entry.route);
            plan.records.push(Record::new(format!("{KEY_PREFIX}{}", entry.name), Some(entry.stamp), Some(route), now)?);
        }
        Ok(plan)
    }
}
