//! The request path: gates, the ledger and the redactor.

use crate::pair::{Pair, Twins};
use crate::support::*;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use std::cell::RefCell;
use std::collections::BTreeSet;

struct Site {
    pair: Pair,
    gate: Twins,
    ledger: Twins,
    codes: RefCell<BTreeSet<String>>,
}

impl Site {
    fn new(settings: Value, policy: Value) -> Self {
        let pair = Pair::new();
        let spec = json!({"auth": {"edge": 0, "policy": merged(json!({"audience": [AUDIENCE]}), policy)}});
        let gate = pair.open(spec, &[&pair.edge(settings)]).unwrap();
        Self { gate, ledger: pair.open(json!({"ledger": {}}), &[]).unwrap(), pair, codes: RefCell::default() }
    }

    /// `extra` is added to each message for the ledger.
    fn serve(&self, request: Message, extra: &Message) {
        let verdict = self.ask(&self.gate, &request);
        for message in verdict.for_ledger() {
            let answer = self.ask(&self.ledger, &Message([&message.0[..], &extra.0].concat()));
            if verdict.outcome == OUTCOME_NEED {
                self.serve(request.clone().carrying(&answer), extra);
            }
        }
    }

    fn ask(&self, object: &Twins, message: &Message) -> Reply {
        let reply = self.pair.ask(object, message).unwrap();
        let notes = [(OUT_OVERFLOWED, "overflowed"), (OUT_SOFT_LIMITED, "soft_limited")];
        let notes = notes.into_iter().filter(|&(tag, _)| reply.has(tag)).map(|(_, note)| note.to_owned());
        self.codes.borrow_mut().extend(notes.chain([reply.code()]));
        reply
    }

    #[track_caller]
    fn assert_reached(&self, wanted: &[&str]) {
        let codes = self.codes.borrow();
        assert!(wanted.iter().all(|&code| codes.contains(code)), "the input reached only {codes:?}");
    }
}

#[test]
fn tokens_of_every_algorithm_whole_and_damaged() {
    let site = Site::new(json!({}), json!({"claims": [{"claim": "own", "name": "own", "header": "X-Own"}]}));
    let algorithm = select([&HMAC_ALGORITHMS[..], &PUBLIC_ALGORITHMS].concat());
    check(600, (algorithm, hostile_claims(), any::<Index>(), "[A_.]"), |(algorithm, changes, place, character)| {
        let mut token = Key::of(algorithm).token(algorithm, changes);
        // The second is answered from the cache.
        site.serve(bearer(&token), &Message::default());
        site.serve(bearer(&token), &Message::default());
        let place = place.index(token.len());
        token.replace_range(place..=place, &character);
        site.serve(bearer(&token), &Message::default());
    });
    site.assert_reached(&["pass", "malformed", "bad_signature", "expired", "not_yet_valid", "wrong_audience"]);
}

#[test]
fn hostile_requests() {
    let policy = json!({
        "audience": [AUDIENCE, "svc:{http.regexp.1}", "svc:{http.request.uri.path.0}"],
        "shared_origin": true,
        "from": [
            {"source": "bearer"}, {"source": "basic"}, {"source": "websocket"},
            {"source": "header", "name": "X-Token"}, {"source": "query", "name": "token"},
        ],
        "public": ["/open/*"],
        "limits": [{"name": "chat", "rate": "1/10s"}, {"name": "text", "rate": "1/s", "by": "{a}"}],
        "limit_failures": "1/2s",
    });
    let site = Site::new(json!({}), policy);
    let redactor = site.pair.open(json!({"redactor": {"parameters": ["jwt"]}}), &[]).unwrap();
    check(1500, (hostile_request(), any::<bool>()), |(request, has_token)| {
        let request = if has_token { request.bearer(&token(json!({}))) } else { request };
        site.pair.advance(SECOND / 2);
        site.pair.ask(&redactor, &request).unwrap();
        assert_eq!(site.pair.ask(&site.gate, &Message(request.0[..request.0.len() - 1].to_vec())), None);
        site.serve(request, &Message::default());
    });
    site.assert_reached(&["pass", "need", "missing", "malformed", "bad_path", "rate_limited"]);
}

#[test]
fn limits_over_time_and_at_the_key_cap() {
    for style in ["draft-6", "draft-10"] {
        let limits = json!([
            {"name": "own", "rate": "7/m", "burst": 2},
            {"name": "address", "rate": "3/s", "by": "ip"},
            {"name": "large", "rate": "999999937/d", "by": "audience"},
            {"name": "watch", "rate": "1/h", "by": "all", "soft": true},
        ]);
        let site = Site::new(json!({"limit_headers": style}), json!({"limits": limits}));
        let wait = prop_oneof![8 => Just(0), 8 => 0..SECOND, 1 => 0..30 * SECOND];
        let cost = (0..40u32, any::<bool>())
            .prop_map(|(amount, carries)| [&[2][..], &amount.to_le_bytes(), &[carries.into()]].concat());
        check(500, (wait, 0..12, 0..4, cost, 0..4), |(wait, user, network, cost, chance)| {
            site.pair.advance(wait);
            if chance == 0 {
                site.ask(&site.ledger, &Message::default().with(LEDGER_SWEEP, ""));
            }
            let extra =
                Message::default().with(LEDGER_AMOUNT, cost).with(LEDGER_FULL, if chance < 2 { "own" } else { "" });
            site.serve(bearer(&token(json!({"sub": user}))).client(&format!("2001:db8:{network}::1")), &extra);
        });
        site.assert_reached(&["pass", "rate_limited", "soft_limited", "overflowed"]);
    }
}
