//! What one directive's limits ask of a request.

use super::{Arrival, Edge};
use crate::limit::{Caller, Charge, Rates, Rule, Slot, address_key};

/// For the ledger: first the slots, then the rates.
#[derive(Default)]
pub struct Charges<'a> {
    pub slots: Vec<Slot<'a>>,
    pub rates: Rates<'a>,
}

impl<'a> Charges<'a> {
    /// `caller` is `None` for a preflight. A browser sends those by itself and with no credential, so
    /// they have allowances of their own.
    pub(super) fn of(rules: &'a [Rule], caller: Option<&Caller>, arrival: &Arrival, edge: &Edge) -> Self {
        let (request, seed) = (&arrival.request, &edge.seed);
        let (mut slots, mut rates) = (Vec::new(), Rates { headers: Some(edge.header_style), ..Rates::default() });
        for rule in rules {
            let charge = match caller {
                Some(caller) => rule.charge(request, caller, seed),
                None => rule.charge_for_preflight(request, seed),
            };
            if rule.is_concurrent {
                let key = seed.digest(&[charge.name, &charge.key.0]);
                slots.push(Slot { name: charge.name, key, most: charge.quota.burst(), soft: charge.soft });
            } else {
                rates.charges.push(charge);
            }
        }
        // The route's own limit joins the directive's, so that they are charged all or none.
        if let Some(quota) = arrival.route_limit {
            let name = request.route.name;
            rates.charges.push(if caller.is_some() {
                Charge::new(b"route limit", seed.key(&[b"route", name]), quota)
            } else {
                let key = seed.key(&[b"route", name, &address_key(request.client, seed).0]);
                Charge::new(b"route limit preflights", key, quota.for_preflights())
            });
        }
        Self { slots, rates }
    }
}
