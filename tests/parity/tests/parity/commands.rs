//! Everything off the request path: configs, files and API calls.

use crate::pair::Pair;
use crate::support::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use std::cell::RefCell;
use std::collections::BTreeSet;

/// Checks input that must be accepted in some cases and refused in others.
fn check_both_ways<S: Strategy>(cases: u32, strategy: S, is_accepted: impl Fn(S::Value) -> bool) {
    let outcomes = RefCell::new(BTreeSet::new());
    check(cases, strategy, |value| outcomes.borrow_mut().extend([is_accepted(value)]));
    assert_eq!(outcomes.into_inner(), [false, true].into());
}

fn is_ok(reply: &Value) -> bool {
    reply.get("ok").is_some()
}

/// One of `documents`, with up to two bytes changed.
pub fn damaged(documents: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![b'A'..=b'Z', any::<u8>()];
    (select(documents), vec((any::<Index>(), byte), 0..3)).prop_map(|(mut document, changes)| {
        changes.into_iter().for_each(|(place, byte)| *place.get_mut(&mut document) = byte);
        document
    })
}

/// Numbers on both sides of 2^32, where the two cores' `usize` part ways.
const NUMBER: &str = "[1-9]|[0-9]{1,3}|429496729[56]|[0-9]{19,21}";

fn duration() -> impl Strategy<Value = String> {
    (NUMBER, "(\\.5)?(ms|s|m|h|d|d12h|m30s|w)?").prop_map(|(number, unit)| number + &unit)
}

#[test]
fn the_version() {
    assert_eq!(Pair::new().run(json!({"version": {}}), &[], "")["ok"], tidepool_core::VERSION);
}

#[test]
fn secrets() {
    let pair = Pair::new();
    let utf16 = format!("\u{FEFF}{SECRET}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = vec![format!("{SECRET}\n").into(), base64url(SECRET).into(), Key::ed25519(1).pem().into(), utf16];
    check_both_ways(300, (select(&["text", "base64", "derived"][..]), damaged(texts)), |(form, text)| {
        is_ok(&pair.run(json!({"read_secret": {"form": form, "pieces": [base64(text)], "label": "v1"}}), &[], ""))
    });
}

#[test]
fn key_files() {
    let pair = Pair::new();
    let set = pair.open(json!({"key_set": {"origin": "public_key"}}), &[]).unwrap();
    let keys = ["RS256", "ES256", "ES384", "EdDSA"].map(Key::of);
    let chain = include_str!("../../../../rust/core/tests/core/fixtures/chain.pem");
    let files = keys.iter().flat_map(|key| [key.pem(), key.jwk().to_string()]).chain([all_public_keys(), chain.into()]);
    check_both_ways(400, damaged(files.map(String::into_bytes).collect()), |file| {
        is_ok(&pair.run(json!({"load": {}}), &[&set], file))
    });
}

#[test]
fn policies() {
    let pair = Pair::new();
    let edge = pair.edge(json!({}));
    let audience = "svc:(chat|<name>|\\{http.request.uri.path.[01]\\}|\\{a)";
    let by = "user|ip|all|\\{a\\}:\\{b\\}|nobody";
    let strategy = (audience, "/[a/%É]{0,4}\\*?", NUMBER, duration(), by, prop::option::of(0..1i64 << 33));
    check_both_ways(400, strategy, |(audience, public, count, period, by, burst)| {
        let limits = json!([{"name": "chat", "rate": format!("{count}/{period}"), "by": by, "burst": burst}]);
        let policy = json!({"audience": [audience], "public": [public], "limits": limits});
        pair.run(json!({"describe_meter": limits}), &[], "");
        pair.run(json!({"describe_auth": policy}), &[], "");
        pair.open(json!({"auth": {"edge": 0, "policy": policy}}), &[&edge]).is_ok()
    });
}

#[test]
fn minting() {
    let pair = Pair::new();
    let edge = pair.edge(json!({}));
    let strategy = ("[aé\" ]{0,4}", "[a ,]{0,4}", duration(), any::<[u8; 12]>(), 0..SECOND);
    check_both_ways(300, strategy, |(actor, text, ttl, random, wait)| {
        pair.advance(wait);
        let mint = |command: &str, more| {
            let body = merged(json!({"actor": actor, "ttl": ttl}), more).to_string();
            pair.run(json!({command: {"random": random}}), &[&edge], body)
        };
        mint("mint_for_route", json!({"service": text}));
        is_ok(&mint("mint", json!({"scope": text})))
    });
}

#[test]
fn explaining() {
    let pair = Pair::new();
    let edge = pair.edge(json!({}));
    check_both_ways(400, (hostile_claims(), prop::option::of(Just(AUDIENCE))), |(changes, audience)| {
        let body = json!({"token": token(changes), "audience": audience}).to_string();
        pair.run(json!({"explain": {}}), &[&edge], body)["ok"]["valid"] == true
    });
}

#[test]
fn api_key_files_and_edits_to_them() {
    let pair = Pair::new();
    let keys = pair.open(json!({"api_keys": {}}), &[]).unwrap();
    let files = ["2027-06-01T12:00:00+02:00", "31.01.2028", "Jan 31, 2028", "1801353600"].map(|expires| {
        let hashed = format!("sha256:{}", "0a".repeat(32));
        let file = json!({"é": {"name": "ci", "expires": expires, "note": 1.5}, hashed: {"Name": 7, "limit": "7/m"}});
        format!("{file:#}").into_bytes()
    });
    let strategy = (damaged(files.into()), select(&["add", "rotate", "revoke"][..]), "ci|7|new", duration());
    check_both_ways(300, strategy, |(file, action, name, duration)| {
        pair.run(json!({"load": {}}), &[&keys], &file);
        pair.run(json!({"list_key_file": {}}), &[], &file);
        let edit = json!({"action": action, "name": name, "expires": duration, "grace": duration, "random": ([9; 24])});
        is_ok(&pair.run(json!({"edit_key_file": edit}), &[], file))
    });
}

#[test]
fn refresh_times() {
    let pair = Pair::new();
    check(100, ("(no-cache, )?", NUMBER, NUMBER), |(before, max_age, age)| {
        let headers = json!({"cache_control": format!("{before}max-age={max_age}"), "age": age});
        assert!(is_ok(&pair.run(json!({"refresh_after": headers}), &[], "")));
    });
}

#[test]
fn changes_to_the_route_table() {
    let pair = Pair::new();
    let routes = pair.open(json!({"routes": {}}), &[]).unwrap();
    let changes = "put|create|import|delete|(put|delete)_(port|block)";
    let upstream = "(10.0.0.1|10.0.0.2|vm|new|169.254.0.1|\\[::ffff:127.0.0.1\\]|\\[fd00::1\\]):(80|2019)";
    let base = prop_oneof![6 => 20_000..20_030u64, 1 => select(&[65_535, (1 << 32) - 1, 1 << 32][..])];
    let strategy = (changes, "[a-d]", upstream, "300[0-3]|80|4294970296", base, any::<[u8; 8]>());
    check_both_ways(400, strategy, |(change, name, upstream, port, base, random)| {
        pair.advance(SECOND / 3);
        let fence =
            json!({"own": [{"what": "the admin endpoint", "ports": [2019, 2019]}], "resolved": {"vm": ["10.0.0.3"]}});
        let request =
            json!({"change": change, "name": name, "port": port, "random": random, "max_ports": 2, "fence": fence});
        let route = json!({"upstream": upstream, "hosts": [format!("{}.Example", base % 9)], "limit": "7/m"});
        let placed = merged(route.clone(), json!({"name": name, "port_block": {"base": base, "count": 3}}));
        let body = if change == "import" { json!({"routes": [placed]}) } else { route }.to_string();
        let plan = pair.commit(json!({"plan_routes": request}), &routes, &body);

        pair.run(json!({"read_route_file": {}}), &[], &body);
        pair.run(json!({"check_dial": {"upstream": upstream, "fence": fence}}), &[], "");
        pair.run(json!({"query_routes": {"target": {"name": name, "port": port}}}), &[&routes], "");
        let listed = pair.run(json!({"query_routes": {"list": {"after": "9"}}}), &[&routes], "");
        let nat = json!({"render_nat": {"public_ip": "203.0.113.7"}});
        assert!(is_ok(&pair.run(nat, &[], json!({"routes": listed["ok"]}).to_string())));
        is_ok(&plan)
    });
}

#[test]
fn merged_route_tables() {
    let pair = Pair::new();
    let routes = pair.open(json!({"routes": {}}), &[]).unwrap();
    check_both_ways(
        150,
        ("[a-f]", "[a-l]", 20_000..20_040, 1..6, any::<i64>()),
        |(name, host, base, count, created)| {
            let block = json!({"base": base, "count": count});
            let route = json!({"upstream": "vm:80", "hosts": [host], "port_block": block, "created": created});
            let records = json!([{"key": format!("route/{name}"), "stamp": created, "value": route}]);
            pair.run(json!({"apply": {}}), &[&routes], records.to_string());
            pair.commit(json!({"plan_reconciliation": {}}), &routes, "")["ok"]["records"] == json!([])
        },
    );
}
