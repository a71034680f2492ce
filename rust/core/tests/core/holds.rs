//! Ports that no route has but that are not free: resting blocks and reservations. And block sizes.

use crate::support::*;
use tidepool_core::base::error::Result;
use tidepool_core::base::time::DAY;

/// Adds the route if need be, and asks for a block from the range 20000-20029.
fn take(host: &Host, name: &str, body: Value) -> Result<Value> {
    host.put_route(name, json!({}))?;
    let range = json!({"first": 20000, "last": 20029, "size": 10});
    host.change_routes(json!({"change": "put_block", "name": name, "port_range": range}), body)?;
    Ok(base_of(host, name))
}

fn base_of(host: &Host, name: &str) -> Value {
    host.query_routes(json!({"get": {"name": name}})).unwrap()["port_block"]["base"].take()
}

fn free(host: &Host, name: &str) {
    host.advance(SECOND);
    host.change_routes(json!({"change": "delete_block", "name": name}), json!({})).unwrap();
}

fn report(host: &Host, gateway: &str, cleared: &[Value]) {
    host.commit(json!({"plan_gateway": {"name": gateway}}), &host.routes, json!({"cleared": cleared})).unwrap();
}

fn resting(host: &Host) -> Vec<Value> {
    let state = host.run(json!({"describe_gateways": {}}), &[&host.routes], "").unwrap();
    state["resting"].as_array().unwrap().iter().map(|rest| rest["id"].clone()).collect()
}

fn block(base: u32) -> Value {
    json!({"base": base, "count": 10})
}

fn import(host: &Host, routes: &[(&str, u32)], reservations: &[(&str, u32)]) -> Result<Value> {
    let entry = |&(name, base): &(&str, u32)| json!({"name": name, "port_block": block(base)});
    let routes: Vec<_> = routes.iter().map(|own| merged(entry(own), json!({"upstream": "10.0.0.1:80"}))).collect();
    let reservations: Vec<_> = reservations.iter().map(entry).collect();
    host.change_routes(json!({"change": "import"}), json!({"routes": routes, "reservations": reservations}))
}

fn full_range() -> Host {
    let host = Host::new();
    import(&host, &[("a", 20000), ("b", 20010), ("c", 20020)], &[]).unwrap();
    host
}

#[test]
fn with_no_gateway_a_freed_block_is_the_last_resort() {
    let host = Host::new();
    import(&host, &[("a", 20000), ("b", 20010)], &[]).unwrap();
    free(&host, "b");
    free(&host, "a");
    assert_eq!(["c", "d", "e"].map(|name| take(&host, name, json!({})).unwrap()), [20020, 20010, 20000]);
    assert!(resting(&host).is_empty());
}

#[test]
fn a_freed_block_waits_for_every_gateway_of_the_last_day() {
    let host = full_range();
    report(&host, "east", &[]);
    report(&host, "west", &[]);
    free(&host, "a");
    report(&host, "east", &resting(&host));
    assert_eq!(
        assert_fails(take(&host, "d", json!({})), "gateway west may still forward 20000-20009 to a").status,
        409
    );
    assert_fails(import(&host, &[("d", 20005)], &[]), "some of 20005-20014");
    host.advance(DAY - 10 * SECOND);
    report(&host, "east", &[]);
    assert_fails(take(&host, "d", json!({})), "gateway west");
    host.advance(10 * SECOND);
    assert_eq!(take(&host, "d", json!({})).unwrap(), 20000);
}

#[test]
fn a_late_report_does_not_end_a_later_rest() {
    let host = full_range();
    report(&host, "gw", &[]);
    free(&host, "a");
    let earlier = resting(&host);
    report(&host, "gw", &earlier);
    take(&host, "d", json!({})).unwrap();
    free(&host, "d");
    report(&host, "gw", &earlier);
    assert_fails(take(&host, "e", json!({})), "to d");
}

#[test]
fn a_name_can_import_its_own_resting_block() {
    let host = full_range();
    report(&host, "gw", &[]);
    free(&host, "a");
    assert_fails(import(&host, &[("d", 20000)], &[]), "gateway gw");
    import(&host, &[("a", 20000)], &[]).unwrap();
    assert!(resting(&host).is_empty());
}

#[test]
fn a_block_of_another_size_prefers_a_boundary_and_then_any_gap() {
    let host = Host::new();
    let sized = |name, count: u32| take(&host, name, json!({"count": count}));
    assert_eq!([("a", 12), ("b", 3), ("c", 8)].map(|(name, count)| sized(name, count).unwrap()), [20000, 20020, 20012]);
    assert_eq!(assert_fails(sized("a", 10), "has the 12 ports").status, 409);
    assert_fails(sized("d", 8), "none is left with 8 ports");
    assert_eq!(assert_fails(sized("d", 1001), "count: 1001").status, 400);
}

#[test]
fn reserved_ports_go_to_their_name_alone() {
    let host = Host::new();
    host.put_route("present", json!({})).unwrap();
    for _ in 0..2 {
        import(&host, &[], &[("later", 20000), ("present", 20010)]).unwrap();
    }
    assert_eq!(base_of(&host, "present"), 20010);
    assert_eq!(take(&host, "a", json!({})).unwrap(), 20020);
    assert_fails(take(&host, "b", json!({})), "none is left");
    assert_fails(import(&host, &[("b", 19995)], &[]), "reserved for later");
    assert_fails(import(&host, &[], &[("b", 20025)]), "belongs to the route a");

    // An import may move a reservation, and give its ports away.
    import(&host, &[("b", 20000)], &[("later", 30000)]).unwrap();
    host.put_route("later", json!({})).unwrap();
    assert_eq!([base_of(&host, "b"), base_of(&host, "later")], [20000, 30000]);
    assert_eq!(host.query_routes(json!({"reservations": {}})).unwrap(), json!([]));
}

#[test]
fn a_reading_adds_what_its_counter_has_gained() {
    let added = |last: (&str, i64, u64), next: (&str, i64, u64)| {
        let reading = |(counter, read_at, bytes): (&str, i64, u64)| json!({"route": "a", "created": 1, "counter": counter, "read_at": read_at, "bytes_in": bytes, "bytes_out": 0});
        let tally = json!({"readings": [reading(next)], "stored": [reading(last)]});
        Host::new().run(json!({"tally_readings": {}}), &[], tally.to_string()).unwrap()[0]["bytes_in"].as_u64()
    };
    let last = ("one", 10, 100);
    assert_eq!(added(last, last), Some(0));
    assert_eq!(added(last, ("one", 11, 130)), Some(30));
    assert_eq!(added(last, ("one", 5, 130)), Some(30), "the gateway's clock went back");
    assert_eq!(added(last, ("one", 9, 70)), None, "it was overtaken");
    assert_eq!(added(last, ("one", 11, 70)), Some(0), "a saved ruleset was loaded");
    assert_eq!(added(last, ("two", 11, 130)), Some(130));
    assert_eq!(added(last, ("old", 9, 130)), None);
}
