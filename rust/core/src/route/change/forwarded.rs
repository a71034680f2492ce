//! A write may not give a forwarded port an address that is someone else's.

use super::{Change, Draft};
use crate::base::error::{Error, Result};
use crate::route::addresses::{Addresses, Rival, judge_port};
use crate::route::import::of_route;

impl Draft<'_> {
    /// Judges the table as the plan leaves it. `only` is the one port that the change is about, if any.
    pub(super) fn check_forwarded_ports(&mut self, only: Option<u16>) -> Result<()> {
        let mut planned = Addresses::default();
        self.written.iter().for_each(|(name, route)| planned.insert(name, route));
        for (name, route) in &self.written {
            for &port in route.ports.iter().filter(|&&port| only.is_none_or(|only| only == port)) {
                let old = self.table.get(name.as_bytes()).map(|entry| &entry.route);
                let kept = old.filter(|old| old.upstream.host == route.upstream.host && old.ports.contains(&port));
                // Nothing may keep a route from being put to sleep.
                if kept.is_some() && route.asleep {
                    continue;
                }
                let has_it = kept.is_some_and(|old| !old.asleep);
                let others = [self.table.addresses.host_names_on(port), planned.host_names_on(port)].concat();
                let verdict = judge_port(route, port, &others, &self.request.fence, |hosts| {
                    let stays = |rival: &Rival| !self.written.contains_key(rival.name);
                    let present = self.table.addresses.rivals(route, port, hosts).filter(stays);
                    let mut rivals = present.chain(planned.rivals(route, port, hosts));
                    let wins = |rival: &Rival| !has_it || self.table.comes_before(rival, name, route);
                    rivals.find(wins).map(|rival| rival.name.to_owned())
                });
                self.plan.resolve.extend(verdict.resolve);
                if let Some(problem) = verdict.problem {
                    let error = Error::new(409, "conflict", format!("ports: {problem}"));
                    return Err(if matches!(self.request.change, Change::Import) {
                        of_route(name, error)
                    } else {
                        error
                    });
                }
            }
        }
        Ok(())
    }
}
