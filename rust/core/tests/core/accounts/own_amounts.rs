//! Plans, favours and resets.

use super::*;
use tidepool_core::base::error::Result;

impl Node {
    fn change(&self, action: &str, more: Value, body: Value) -> Result<Value> {
        let usual =
            json!({"who": "user:alice", "name": "plan", "is_known": true, "amounts": {"start": 1, "end": 1000}});
        let request = merged(merged(usual, json!({"action": action})), more);
        self.host.commit(json!({"plan_own_amount": request}), &self.host.edge, body)
    }

    fn admitted_from(&self, issuer: &str) -> usize {
        let request = bearer(&token(json!({"iss": issuer, "sub": "alice"})));
        (0..20).filter(|_| self.serve(&request).passes()).count()
    }
}

fn each_kind() -> [Node; 2] {
    [json!({"quotas": [quota("2/month", json!({}))]}), json!({"limits": [quota("2/d", json!({}))]})].map(Node::new)
}

#[test]
fn an_own_amount_holds_for_one_caller_and_what_they_used_stays_used() {
    for node in each_kind() {
        assert_eq!(node.admitted("alice", 9), 2);
        node.change("put", json!({}), json!({"amount": 5})).unwrap();
        assert_eq!((node.admitted("alice", 9), node.admitted("bob", 9)), (3, 2));
    }
}

#[test]
fn it_ends_at_its_until_or_when_it_is_deleted() {
    for is_deleted in [false, true] {
        let [node, _] = each_kind();
        let until = Time(node.host.now() + SECOND).to_string();
        node.change("put", json!({}), json!({"amount": 9, "until": until})).unwrap();
        assert_eq!(node.admitted("alice", 3), 3);
        if is_deleted {
            node.change("delete", json!({}), json!({})).unwrap();
        } else {
            node.host.advance(SECOND);
        }
        assert_eq!(node.admitted("alice", 3), 0);
    }
}

#[test]
fn a_reset_refills_each_time_and_keeps_the_amount() {
    for node in each_kind() {
        node.change("put", json!({}), json!({"amount": 4})).unwrap();
        assert_eq!(node.admitted("bob", 9), 2);
        for _ in 0..3 {
            assert_eq!((node.admitted("alice", 9), node.admitted("bob", 9)), (4, 0));
            node.host.advance(1);
            node.change("reset", json!({}), json!({})).unwrap();
        }
    }
}

#[test]
fn a_later_tidepool_limit_goes_by_it_too() {
    let node = Node::new(json!({}));
    node.change("put", json!({}), json!({"amount": 5})).unwrap();
    let verdict = node.serve(&node.from("alice"));
    let passed =
        get("/").with(IN_USER_KEY, verdict.all(OUT_USER_KEY)[0]).with(IN_OWN_AMOUNTS, verdict.all(OUT_OWN_AMOUNTS)[0]);
    let limit = node.host.meter(json!([quota("2/d", json!({}))]));
    assert_eq!(
        [passed, get("/").with(IN_USER, "alice")].map(|request| node.host.admitted(&limit, &request, 9)),
        [5, 5]
    );
}

#[test]
fn where_the_config_trusts_several_issuers_a_namesake_gets_nothing() {
    let policy = json!({"quotas": [quota("2/month", json!({}))]});
    let node = Node::on(Host::with(json!({"issuers": ["a", "b"]}), &[]), policy.clone());
    assert_fails(node.change("put", json!({}), json!({"amount": 5})), "issuer: the config trusts several");
    assert_fails(
        node.change("put", json!({"issuer": "a/"}), json!({"amount": 5})),
        "issuer: the config does not name it",
    );
    node.change("put", json!({"issuer": "a"}), json!({"amount": 5})).unwrap();
    assert_eq!(["a", "b"].map(|issuer| node.admitted_from(issuer)), [5, 2]);

    // Nor does one whose issuer is added later.
    let before = Node::on(Host::with(json!({"issuers": ["a"]}), &[]), policy.clone());
    let after = Node::on(Host::with(json!({"issuers": ["a", "b"]}), &[]), policy);
    after.host.apply(&before.change("put", json!({}), json!({"amount": 5})).unwrap()["records"]);
    assert_eq!(["a", "b"].map(|issuer| after.admitted_from(issuer)), [5, 2]);
}

#[test]
fn a_mistake_names_its_field() {
    let node = Node::new(json!({}));
    for (request, body, field) in [
        (json!({"who": "alice"}), json!({"amount": 1}), "WHO"),
        (json!({"who": "group:ops"}), json!({"amount": 1}), "WHO"),
        (json!({"who": "key:a", "issuer": "a"}), json!({"amount": 1}), "issuer:"),
        (json!({"amounts": null}), json!({"amount": 1}), "name:"),
        (json!({}), json!({}), "amount:"),
        (json!({}), json!({"amount": 1001}), "amount:"),
        (json!({}), json!({"amount": 1.5}), "amount:"),
        (json!({}), json!({"amount": "5"}), "amount:"),
        (json!({}), json!({"amount": 1, "until": "2001-01-01T00:00:00Z"}), "until:"),
    ] {
        assert_eq!(assert_fails(node.change("put", request, body), field).status, 400);
    }
}
