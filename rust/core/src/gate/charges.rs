//! What one directive's limits and quotas ask of a request.

use super::{Arrival, Edge};
use crate::base::digest::Seed;
use crate::base::time::Time;
use crate::limit::accounts::{Allowance, Bill, Size};
use crate::limit::{Caller, Cap, Charge, Cost, OwnAmount, Rates, Rule, Slot, address_key};

/// For the ledger: first the slots, then the rates and the bill together.
#[derive(Default)]
pub struct Charges<'a> {
    pub slots: Vec<Slot<'a>>,
    pub rates: Rates<'a>,
    pub bill: Option<Box<Bill<'a>>>,
    /// The caller's, for the limits of later directives.
    pub own_amounts: Vec<OwnAmount>,
}

impl<'a> Charges<'a> {
    /// `caller` is `None` for a preflight. A browser sends those by itself and with no credential, so
    /// they have allowances of their own.
    pub(super) fn of(rules: &'a [Rule], caller: Option<&Caller>, arrival: &Arrival, edge: &Edge, now: Time) -> Self {
        let (request, seed) = (&arrival.request, &edge.seed);
        let mut charges = Self::default();
        charges.rates.headers = Some(edge.header_style);
        for rule in rules {
            match (caller, rule.cap(None)) {
                (Some(caller), _) if rule.counts_tokens && !caller.calls_model => {}
                (Some(caller), _) => charges.add(rule, caller, arrival, seed, now),
                (None, Cap::Concurrent(_)) => {
                    charges.slots.extend(rule.charge_for_preflight(request, seed).map(|own| Slot {
                        name: own.name,
                        key: seed.digest(&[own.name, &own.key.0]),
                        most: own.rate.burst(),
                        soft: own.soft,
                    }))
                }
                (None, _) => charges.rates.charges.extend(rule.charge_for_preflight(request, seed)),
            }
        }
        // The route's own limit joins the directive's, so that they are charged all or none.
        if let Some(rate) = arrival.route_limit {
            let name = request.route.name;
            charges.rates.charges.push(if caller.is_some() {
                Charge::new(b"route limit", seed.key(&[b"route", name]), rate)
            } else {
                let key = seed.key(&[b"route", name, &address_key(request.client, seed).0]);
                Charge::new(b"route limit preflights", key, rate.for_preflights())
            });
        }
        charges
    }

    pub(super) fn bill(&mut self, began: Time) -> &mut Bill<'a> {
        self.bill.get_or_insert_with(|| Bill { began, allowances: Vec::new(), payer: None, call: None }.into())
    }

    fn add(&mut self, rule: &'a Rule, caller: &Caller, arrival: &Arrival, seed: &Seed, now: Time) {
        let (name, soft) = (rule.name.as_str(), rule.soft);
        let own = || caller.own_amounts.iter().filter(|own| own.name == name && rule.is_by_user());
        let cap = rule.cap(own().find_map(|own| own.amount));
        let mut key = rule.key(&arrival.request, caller, seed);
        // A reset moves the caller to a new counter, which needs no word between the nodes.
        if let Some(at) = own().find_map(|own| own.reset_at).filter(|_| !matches!(cap, Cap::Concurrent(_))) {
            key = Seed::STABLE.key(&[b"reset", &key.0, &at.0.to_le_bytes()]);
        }
        let size = match cap {
            Cap::Concurrent(most) => {
                let key = seed.digest(&[name.as_bytes(), &key.0]);
                return self.slots.push(Slot { name: name.as_bytes(), key, most, soft });
            }
            Cap::Rate(rate) if !rule.counts_tokens => {
                return self.rates.charges.push(Charge { soft, ..Charge::new(name.as_bytes(), key, rate) });
            }
            Cap::Rate(rate) => {
                // This only asks the bucket for its room. It is charged when the call settles.
                let cost = Cost { amount: 0, carries_debt: true };
                self.rates.charges.push(Charge { soft, cost, ..Charge::new(name.as_bytes(), key, rate) });
                Size::TokenRate(self.rates.charges.len() as u8 - 1)
            }
            Cap::Quota(amount, span) if rule.counts_tokens => Size::Tokens(amount, span),
            Cap::Quota(amount, span) => Size::Requests(amount, span),
        };
        self.bill(now).allowances.push(Allowance { name, key, soft, size });
    }
}
