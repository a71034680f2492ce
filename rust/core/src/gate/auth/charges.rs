//! What a request is charged: its limits, quotas and usage if it passes, and `limit_failures` if not.

use super::model_call::ModelCall;
use super::valid::Valid;
use super::{Auth, identity};
use crate::base::time::Time;
use crate::credential::identity::Identity;
use crate::gate::policy::Metering;
use crate::gate::source::{self, Credential};
use crate::gate::{Arrival, Charges};
use crate::http::Request;
use crate::http::refusal::{Reason, Refusal};
use crate::limit::accounts::Payer;
use crate::limit::{Caller, Charge, OVER_LIMIT, Rates, address_key};

impl Auth {
    pub(super) fn charges(
        &self,
        valid: Option<&Valid>,
        call: Option<&ModelCall>,
        arrival: &Arrival,
        now: Time,
    ) -> Charges<'_> {
        // A request from another origin can pass only as anonymous.
        let valid = valid.filter(|valid| !valid.is_cross_origin);
        let identity = valid.map(Valid::identity);
        let own_amounts = identity.and_then(|own| Some(self.edge.own_amounts(own.caller_name()?, &own.issuer, now)));
        let own_amounts = own_amounts.unwrap_or_default();
        let caller = Caller {
            user_key: identity.and_then(|identity| identity.user_key),
            audience: valid.map_or(b"", Valid::audience),
            own_placeholder: &|key| identity::user_placeholder(key, valid, &self.policy),
            own_amounts: &own_amounts,
            calls_model: call.is_some(),
        };
        if valid.is_none() && arrival.request.is_preflight() {
            return Charges::of(&self.policy.limits, None, arrival, &self.edge, now);
        }
        let mut charges = Charges::of(&self.policy.limits, Some(&caller), arrival, &self.edge, now);
        if let Some(key) = identity.and_then(|identity| identity.api_key.as_deref())
            && let Some(rate) = key.rate
        {
            charges.rates.charges.push(Charge::new(b"key limit", self.edge.seed.key(&[b"key", &key.hash]), rate));
        }
        if self.policy.metering != Metering::Off {
            let bill = charges.bill(now);
            bill.payer = payer(identity, call, arrival.earlier.meter);
            bill.call = call.map(ModelCall::estimate);
        }
        Charges { own_amounts, ..charges }
    }

    /// Charges nothing. The ledger refuses it if the caller is over a limit already.
    pub(super) fn probe(&self, valid: Option<&Valid>, arrival: &Arrival, now: Time) -> Charges<'_> {
        let mut probe = self.charges(valid, None, arrival, now);
        probe.rates.is_probe = true;
        probe
    }

    pub(super) fn charges_for_refusal(
        &self,
        refusal: Refusal,
        valid: Option<&Valid>,
        credentials: &[Credential],
        arrival: &Arrival,
        now: Time,
    ) -> Charges<'_> {
        let rates = match refusal.reason {
            // The probe that has refused it once more, to get the headers.
            _ if refusal == OVER_LIMIT => return Charges { slots: Vec::new(), ..self.probe(valid, arrival, now) },
            // It is no guess, and a client may send its credential only when challenged.
            Reason::Missing => Rates::default(),
            // Nothing was checked, so it costs nothing. The probe gets the headers.
            Reason::RateLimited => self.failure_charge(credentials, &arrival.request, true),
            reason if matches!(reason.status(), 401 | 403) => self.failure_charge(credentials, &arrival.request, false),
            _ => Rates::default(),
        };
        Charges { rates, ..Charges::default() }
    }

    pub(super) fn failure_charge(&self, credentials: &[Credential], request: &Request, is_probe: bool) -> Rates<'_> {
        let mut rates = Rates { is_probe, ..Rates::default() };
        if let Some((name, rate)) = &self.policy.failures {
            let address = address_key(request.client, &self.edge.seed);
            rates.charges.push(Charge::new(name.as_bytes(), address, *rate));
            // With another credential beside it, or at a block with other keys, the same one is a new guess.
            let texts = source::considered(credentials).map(|credential| &*credential.text);
            // So it is for another audience, where a control plane judges it.
            let asked = self.policy.audiences.iter().filter(|_| self.session_cache_time().is_some());
            let audiences: Vec<_> = asked.map(|audience| audience.expand(request).unwrap_or_default()).collect();
            let mut parts: Vec<&[u8]> = vec![b"attempt", &address.0, self.name.as_bytes()];
            parts.extend(audiences.iter().map(|audience| &audience[..]).chain(texts));
            rates.attempt = Some(self.edge.seed.digest(&parts));
        }
        rates
    }
}

/// `earlier` is the `meter` of a block that the request has passed already. What that records is not recorded twice.
fn payer(identity: Option<&Identity>, call: Option<&ModelCall>, earlier: &[u8]) -> Option<Payer> {
    let is_recorded = earlier == b"llm" || (earlier == b"requests" && call.is_none());
    (!is_recorded).then(|| Payer {
        caller: identity.and_then(Identity::caller_name).map(|name| name.to_string()).unwrap_or_default(),
        issuer: identity.map(|identity| identity.issuer.to_string()).unwrap_or_default(),
        model: call.and_then(|call| call.prompt.model.clone()).unwrap_or_default(),
        counts_request: earlier.is_empty(),
    })
}
