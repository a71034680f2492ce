//! The keys that the API makes, and a key's `models`.

use crate::support::*;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use tidepool_core::abi::Object;
use tidepool_core::base::error::Result;
use tidepool_core::base::time::{DAY, Time};
use tidepool_core::credential::api_key::{ApiKeys, KeyHash};

const HOUR: i64 = 3600 * SECOND;

struct Node {
    host: Host,
    gate: Object,
    disk: RefCell<BTreeMap<String, Value>>,
    /// In place of random bytes.
    made: Cell<u8>,
}

struct Key {
    text: String,
    id: String,
    /// Those of the write that made it.
    records: Vec<Value>,
}

fn records_of(plan: &Value) -> Vec<Value> {
    plan["records"].as_array().unwrap().clone()
}

fn hash_of(text: &str) -> KeyHash {
    aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes()).as_ref().try_into().unwrap()
}

impl Node {
    fn new() -> Self {
        Self::on(Host::new(), 0)
    }

    fn on(host: Host, first_random: u8) -> Self {
        Self {
            gate: host.auth(json!({"stored_keys": true})),
            host,
            disk: RefCell::default(),
            made: first_random.into(),
        }
    }

    fn keep(&self, records: &[Value]) {
        let keyed = records.iter().map(|record| (record["key"].as_str().unwrap().to_owned(), record.clone()));
        self.disk.borrow_mut().extend(keyed);
        self.host.apply(&json!(records));
    }

    fn receive(&self, record: &Value, is_first_join: bool) {
        let own = Vec::from_iter(self.disk.borrow().get(record["key"].as_str().unwrap()).cloned());
        let merge = json!({"own": own, "received": [record], "is_first_join": is_first_join});
        self.keep(&records_of(&self.host.run(json!({"plan_merge": {}}), &[], merge.to_string()).unwrap()));
    }

    fn own(&self, id: &str) -> Vec<Value> {
        Vec::from_iter(self.disk.borrow().get(&format!("api_key/{id}")).cloned())
    }

    fn write(&self, change: Value, body: &Value) -> Result<Value> {
        let plan = self.host.run(json!({"plan_stored_key": change}), &[&self.host.revocations], body.to_string())?;
        self.keep(&records_of(&plan));
        Ok(plan)
    }

    fn make(&self, action: &str, change: Value, body: &Value) -> Result<Key> {
        self.made.set(self.made.get() + 1);
        let text = run(json!({"generate_key": {"random": vec![self.made.get(); 24]}}))?;
        let plan = self.write(json!({action: merged(change, json!({"key": text}))}), body)?;
        let [text, id] = [&text, &plan["name"]].map(|value| value.as_str().unwrap().to_owned());
        Ok(Key { text, id, records: records_of(&plan) })
    }

    fn create(&self, changes: Value) -> Result<Key> {
        self.make("create", json!({}), &merged(json!({"name": "ci", "audience": AUDIENCE}), changes))
    }

    fn rotate(&self, key: &Key, body: Value) -> Result<Key> {
        self.make("rotate", json!({"own": self.own(&key.id)}), &body)
    }

    fn patch(&self, key: &Key, body: Value) -> Result<Value> {
        self.write(json!({"patch": {"own": self.own(&key.id)}}), &body)
    }

    fn delete(&self, key: &Key) -> Result<Value> {
        self.write(json!({"delete": {"id": key.id}}), &json!({}))
    }

    fn show(&self, key: &Key) -> Value {
        let records = json!(self.own(&key.id)).to_string();
        self.host.run(json!({"show_stored_keys": {}}), &[&self.host.revocations], records).unwrap()[0].clone()
    }

    fn ids(&self, name: Option<&str>) -> Value {
        self.host.run(json!({"list_stored_keys": {"name": name}}), &[&self.host.revocations], "").unwrap()
    }

    fn judge(&self, key: &Key) -> String {
        self.host.judge(&self.gate, &key.text)
    }
}

#[test]
fn a_key_passes_only_for_its_audience_and_only_where_stored_keys_are_taken() {
    let node = Node::new();
    let key = node.create(json!({"scopes": "read write", "limit": "2/h", "meta": {"plan": [1]}})).unwrap();
    assert!(!json!(key.records).to_string().contains(&key.text[4..]));
    let wanted = json!({
        "id": key.id, "name": "ci", "audience": [AUDIENCE], "scopes": ["read", "write"], "limit": "2/h", "models": null,
        "created": "2027-01-15T08:00:00Z", "expires": null, "expired": false, "meta": {"plan": [1]},
    });
    assert_eq!(node.show(&key), wanted);
    assert_eq!([(); 3].map(|()| node.judge(&key)), ["pass", "pass", "rate_limited"]);

    let elsewhere = node.host.auth(json!({"stored_keys": true, "audience": ["other"]}));
    assert_eq!(node.host.judge(&elsewhere, &key.text), "wrong_audience");
    let (with_file, _) = node.host.auth_with_key_file(json!({"audience": [AUDIENCE]}), "{}");
    assert_eq!(node.host.judge(&with_file, &key.text), "unknown_key");
    assert_eq!(node.host.serve(&node.gate, get(&format!("/?token={}", key.text))).code(), "unknown_key");
    assert_fails(run(json!({"describe_auth": {"stored_keys": true, "has_api_keys": true}})), "add audience");
}

#[test]
fn a_stored_key_and_a_files_key_of_one_name_are_one_user() {
    let node = Node::new();
    let policy = json!({"stored_keys": true, "audience": [AUDIENCE]});
    let (gate, _) = node.host.auth_with_key_file(policy, r#"{"abc": {"name": "ci"}}"#);
    let (same, other) = (node.create(json!({})).unwrap(), node.create(json!({"name": "other"})).unwrap());
    let [in_file, same, other] = ["abc", &same.text, &other.text].map(|key| node.host.serve(&gate, bearer(key)));
    assert_eq!(in_file.all(OUT_USER_KEY), same.all(OUT_USER_KEY));
    assert_ne!(in_file.all(OUT_USER_KEY), other.all(OUT_USER_KEY));
}

#[test]
fn a_patch_holds_for_a_cached_key_and_for_its_running_request() {
    for (narrowing, code) in [
        (json!({"audience": "other"}), "wrong_audience"),
        (json!({"scopes": null}), "insufficient_scope"),
        (json!({"expires": "2020-01-01"}), "expired"),
    ] {
        let node = Node::new();
        let gate = node.host.auth(json!({"stored_keys": true, "require_scope": ["read"]}));
        let key = node.create(json!({"scopes": ["read"], "meta": 1})).unwrap();
        let socket = node.host.serve(&gate, websocket("/").bearer(&key.text));
        let codes = || [node.host.judge(&gate, &key.text), node.host.review(&gate, &socket, Message::default()).code()];
        node.patch(&key, json!({"meta": 2})).unwrap();
        assert_eq!(codes(), ["pass"; 2]);
        assert_eq!(node.patch(&key, narrowing).unwrap()["is_urgent"], true);
        assert_eq!(codes(), [code; 2]);
        assert_eq!(node.show(&key)["meta"], 2);
    }
}

#[test]
fn a_rotation_keeps_the_age_and_hands_on_no_grace() {
    let node = Node::new();
    let old = node.create(json!({"expires": "90d", "scopes": ["read"], "meta": "kept"})).unwrap();
    let like_old = |key: &Key| merged(node.show(key), json!({"id": old.id}));
    let before = node.show(&old);
    node.host.advance(DAY);
    let second = node.rotate(&old, json!({"grace": "1h"})).unwrap();
    node.host.advance(1);
    let third = node.rotate(&old, json!({})).unwrap();
    assert_eq!([like_old(&second), like_old(&third)], [before.clone(), before]);
    assert_eq!(node.ids(Some("ci")), json!([old.id, second.id, third.id]));

    node.host.advance(HOUR - 2);
    assert_eq!(node.judge(&old), "pass");
    node.host.advance(1);
    assert_eq!([&old, &second, &third].map(|key| node.judge(key)), ["expired", "pass", "pass"]);
    assert_eq!(assert_fails(node.rotate(&old, json!({})), "with expires").status, 409);
    let renewed = node.rotate(&old, json!({"expires": "1d"})).unwrap();
    assert_eq!([&old, &renewed].map(|key| node.judge(key)), ["expired", "pass"]);
}

#[test]
fn a_deletion_spares_the_successors_that_it_knows_of() {
    let node = Node::new();
    let first = node.create(json!({})).unwrap();
    let second = node.rotate(&first, json!({})).unwrap();
    let third = node.rotate(&second, json!({})).unwrap();
    let socket = node.host.serve(&node.gate, websocket("/").bearer(&first.text));
    for key in [&second, &first] {
        assert_eq!(node.delete(key).unwrap()["is_urgent"], true);
    }
    assert_eq!([&first, &second, &third].map(|key| node.judge(key)), ["unknown_key", "unknown_key", "pass"]);
    assert_eq!(node.host.review(&node.gate, &socket, Message::default()).code(), "revoked");
    assert_eq!(node.ids(None), json!([third.id]));
    for result in
        [node.delete(&first), node.patch(&first, json!({})), node.rotate(&first, json!({})).map(|_| json!({}))]
    {
        assert_eq!(assert_fails(result, "no stored key").status, 404);
    }
}

#[test]
fn a_deletion_beats_every_later_write_in_any_order_of_merging() {
    for seed in 1..=60 {
        let mut random = Random(seed);
        let (deleter, unaware) = (Node::new(), Node::on(Host::new(), 100));
        let (key, bystander) = (deleter.create(json!({})).unwrap(), deleter.create(json!({})).unwrap());
        let spared = deleter.rotate(&key, json!({"grace": "1000d"})).unwrap();
        let mut records = [&key, &bystander, &spared].map(|own| own.records.clone()).concat();
        records.iter().for_each(|record| unaware.receive(record, false));
        deleter.host.advance(HOUR);
        records.extend(records_of(&deleter.delete(&key).unwrap()));

        // Its clock may be on either side of the deletion.
        let mut ended = vec![key];
        for _ in 0..=random.below(6) {
            unaware.host.advance(random.below(3) as i64 * HOUR / 2);
            let target = random.pick(&ended);
            if random.below(2) == 0 {
                records.extend(records_of(&unaware.patch(target, json!({"expires": null})).unwrap()));
            } else {
                ended.push(unaware.rotate(target, json!({})).unwrap());
                records.extend(ended.last().unwrap().records.clone());
            }
        }
        assert!(ended.iter().all(|key| unaware.judge(key) == "pass"));
        if random.below(2) == 0 {
            unaware.host.advance(1);
            records.extend(records_of(&unaware.delete(random.pick(&ended)).unwrap()));
        }

        for node in [deleter, unaware, Node::new()] {
            let (mut waiting, is_first_join) = (records.clone(), random.below(2) == 0);
            while !waiting.is_empty() {
                node.receive(&waiting.swap_remove(random.below(waiting.len())), is_first_join);
                node.receive(random.pick(&records), is_first_join);
                // Whatever passes meanwhile is cached.
                ended.iter().for_each(|key| drop(node.judge(key)));
            }
            let restarted = Node::new();
            restarted.keep(&node.disk.borrow().values().cloned().collect::<Vec<_>>());
            for node in [node, restarted] {
                assert!(ended.iter().all(|key| node.judge(key) == "unknown_key" && node.show(key).is_null()), "{seed}");
                assert_eq!([&bystander, &spared].map(|key| node.judge(key)), ["pass"; 2], "{seed}");
                assert_eq!(node.ids(None).as_array().unwrap().len(), 2, "{seed}");
            }
        }
    }
}

#[test]
fn a_key_opens_no_name_that_was_deleted_since_it_was_created() {
    let (host, [gate]) = Host::serving(&["/ws/<name>"], [json!({"stored_keys": true, "audience": ["svc:<name>"]})]);
    let (node, ahead) = (Node::on(host, 0), Node::on(Host::new(), 100));
    let visit = |key: &Key| node.host.visit(&gate, get("/ws/a/").bearer(&key.text)).code();
    node.host.put_route("a", json!({})).unwrap();
    let old = node.create(json!({"audience": "svc:a"})).unwrap();
    ahead.host.advance(2 * SECOND);
    let dated_ahead = ahead.create(json!({"audience": "svc:a"})).unwrap();
    node.keep(&dated_ahead.records);
    assert_eq!([&old, &dated_ahead].map(visit), ["pass"; 2]);

    node.host.delete_route("a");
    node.host.put_route("a", json!({})).unwrap();
    let rotated = node.rotate(&old, json!({})).unwrap();
    let new = node.create(json!({"audience": "svc:a"})).unwrap();
    assert_eq!([&old, &dated_ahead, &rotated, &new].map(visit), ["revoked", "revoked", "revoked", "pass"]);
}

#[test]
fn a_revocation_ends_no_stored_key_and_says_so() {
    let node = Node::new();
    let key = node.create(json!({})).unwrap();
    for body in [json!({"sub": "ci"}), json!({"aud": AUDIENCE}), json!({"jti": key.id})] {
        node.host.revoke(body.clone()).unwrap();
        let links = [&node.host.edge, &node.gate];
        let lines = node.host.run(json!({"unrevoked": {"key_files": []}}), &links, body.to_string()).unwrap();
        assert!(lines[0].as_str().unwrap().ends_with("caddy tidepool keys revoke ci"), "{lines}");
    }
    assert_eq!(node.judge(&key), "pass");
}

#[test]
fn a_node_on_a_shared_store_catches_up_once_before_it_refuses_a_key() {
    let (node, other) = (Node::on(Host::with(json!({"shared": true}), &[]), 0), Node::on(Host::new(), 100));
    let key = other.create(json!({})).unwrap();
    let ask = |message: Message| node.host.ask(&node.gate, &message);
    assert!(ask(bearer(&key.text)).has(OUT_NEED_CATCH_UP));
    assert_eq!(ask(bearer(&key.text).with(IN_CAUGHT_UP, "")).code(), "unknown_key");
    assert_eq!(ask(bearer("tpk_short")).code(), "unknown_key");

    let never_merged = || ask(bearer(&key.text).with(IN_REVOCATIONS_UNKNOWN, "")).code();
    assert_eq!(never_merged(), "unavailable");
    node.keep(&key.records);
    assert_eq!([node.judge(&key), never_merged()], ["pass", "unavailable"]);
}

#[test]
fn a_mistake_names_its_field() {
    let node = Node::new();
    let key = node.create(json!({})).unwrap();
    let long = "x".repeat(4097);
    for (field, values) in [
        ("name", json!([null, "", " ci", "a\nb", "tidepool:admin", 7, long[..257]])),
        ("audience", json!([null, "", [], [""], [1], "svc:<name>", long])),
        ("scopes", json!(["a,b", [""], 1, [long]])),
        ("expires", json!(["", "soon", "01/02/2030", false, 1])),
        ("limit", json!(["", "fast", "0/s", 10, format!("{:0>65}/s", 1)])),
        ("models", json!(["a", [], [""], ["a*b"], ["**"], [" a"], [1], [long]])),
        ("meta", json!([long])),
        ("grace", json!(["", "-1h", "soon", 1])),
        ("key", json!(["tpk_mine"])),
        ("created", json!(["2020-01-01"])),
    ] {
        for value in values.as_array().unwrap() {
            let body = json!({field: value});
            let results =
                [node.create(body.clone()).err(), node.rotate(&key, body.clone()).err(), node.patch(&key, body).err()];
            for error in results.map(|error| error.unwrap_or_else(|| panic!("{field} took {value}"))) {
                assert!(error.status == 400 && error.message.starts_with(&format!("{field}: ")), "{error}");
            }
            node.made.set(1);
        }
    }
    assert_fails(node.create(json!({"expires": "2020-01-01"})), "expires: it is in the past");
    assert_fails(node.make("create", json!({}), &json!({"name": "ci"})), "audience: ");
    assert_fails(node.patch(&key, json!({"name": "other"})), "name: a key keeps its name");
    assert_eq!(Vec::from_iter(node.disk.borrow().values().cloned()), key.records);
}

#[test]
fn a_record_whose_hash_is_not_that_of_its_id_is_damaged() {
    let mut record = Node::new().create(json!({})).unwrap().records.remove(0);
    record["value"]["hash"] = json!("00".repeat(32));
    assert_fails(Host::new().run(json!({"check_records": {}}), &[], json!([record]).to_string()), "is damaged");
}

#[test]
fn models_are_exact_names_or_prefixes() {
    let (node, in_file, models) = (Node::new(), ApiKeys::default(), json!(["small", "llama3*"]));
    let file = json!({"a": {"name": "a", "Models": models}, "b": {"name": "b"}, "c": {"name": "c", "models": ["*"]}});
    assert_eq!(in_file.load(file.to_string().as_bytes(), Time(0)).unwrap().keys, 3);
    let stored = node.create(json!({"models": models})).unwrap();
    let find_stored = || node.host.held().stored_keys.find(&hash_of(&stored.text)).unwrap();
    for key in [in_file.find(&hash_of("a")).unwrap(), find_stored()] {
        let models = key.models.unwrap();
        assert!(["small", "llama3", "llama3:8b"].iter().all(|model| models.allows(model)));
        assert!(
            !["", "Small", "smaller", "llama", " small", "small\nllama3*", "*"]
                .iter()
                .any(|model| models.allows(model))
        );
    }
    assert!(in_file.find(&hash_of("c")).unwrap().models.unwrap().allows("any"));
    node.patch(&stored, json!({"models": null})).unwrap();
    assert_eq!([in_file.find(&hash_of("b")).unwrap().models, find_stored().models], [None, None]);
    assert_fails(in_file.load(br#"{"a": {"name": "a", "models": []}}"#, Time(0)), "models: list one or more");
}
