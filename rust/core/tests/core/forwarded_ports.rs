//! A forwarded port leads to nobody else's service.

use crate::support::*;
use tidepool_core::base::error::Result;

fn fence() -> Value {
    json!({
        "local": ["192.168.1.2"],
        "neighbours": [{"what": "a wake URL", "host": "plane.test", "ports": [9000, 9000]}],
        "resolved": {"localhost": ["127.0.0.1"], "box.test": ["10.0.0.1"], "plane.test": ["10.0.0.1"]},
    })
}

fn put(host: &Host, name: &str, upstream: &str, changes: Value) -> Result<Value> {
    host.advance(SECOND);
    let request = json!({"change": "put", "name": name, "fence": fence()});
    host.change_routes(request, merged(json!({"upstream": upstream}), changes))
}

fn may_dial(host: &Host, name: &str, port: u16) -> bool {
    let verdict =
        host.query_routes(json!({"forwarded_port": {"name": name, "port": port.to_string(), "fence": fence()}}));
    verdict.unwrap() == json!({"resolve": [], "problem": null})
}

#[test]
fn an_address_that_is_anothers_is_refused_however_it_is_spelt() {
    for (bobs, mallorys, port, is_refused) in [
        ("10.0.0.1:8001", "10.0.0.1:8002", 8001, true),
        ("10.0.0.1:8001", "10.0.0.1:8002", 3000, true),
        ("10.0.0.1:8001", "box.test:8002", 8001, true),
        ("box.test:8001", "10.0.0.1:8002", 8001, true),
        ("localhost:8001", "[::1]:8002", 8001, true),
        ("192.168.1.2:8001", "127.0.0.1:8002", 8001, true),
        ("10.0.0.2:8001", "10.0.0.1:8002", 9000, true),
        ("10.0.0.1:8001", "10.0.0.1:8002", 4000, false),
        ("10.0.0.1:8001", "10.0.0.2:8002", 8001, false),
        ("127.0.0.2:8001", "127.0.0.3:8002", 8001, false),
        ("10.0.0.1:8001", "box.test:8001", 3000, false),
    ] {
        let host = Host::new();
        put(&host, "bob", bobs, json!({"ports": [3000]})).unwrap();
        put(&host, "mallory", mallorys, json!({})).unwrap();
        let one_port = json!({"change": "put_port", "name": "mallory", "port": port.to_string(), "fence": fence()});
        let import = json!({"routes": [{"name": "mallory", "upstream": mallorys, "ports": [port]}]});
        for result in [
            host.change_routes(one_port, json!({})),
            put(&host, "mallory", mallorys, json!({"ports": [port]})),
            host.change_routes(json!({"change": "import", "fence": fence()}), import),
        ] {
            assert_eq!(result.err().map(|error| error.status), is_refused.then_some(409), "{bobs} {mallorys} {port}");
        }
    }
}

#[test]
fn an_upstream_wins_while_its_route_is_awake() {
    let host = Host::new();
    put(&host, "bob", "10.0.0.1:8001", json!({"asleep": true})).unwrap();
    put(&host, "mallory", "10.0.0.1:8002", json!({"ports": [8001]})).unwrap();
    assert!(may_dial(&host, "mallory", 8001));

    let request = json!({"plan_routes": {"change": "put", "name": "bob", "max_ports": 4}});
    let plan = host.run(request, &[&host.routes], r#"{"upstream": "10.0.0.1:8001"}"#).unwrap();
    assert_eq!(host.apply(&plan["records"])["displaced"], json!([{"name": "mallory", "port": "8001"}]));
    assert!(!may_dial(&host, "mallory", 8001));
    put(&host, "mallory", "10.0.0.1:8002", json!({"ports": [8001], "asleep": true})).unwrap();

    host.delete_route("bob");
    assert!(may_dial(&host, "mallory", 8001));
}

#[test]
fn of_two_stored_routes_with_one_port_the_older_has_it() {
    let host = Host::new();
    let stored = |name: &str, upstream: &str, created: i64| json!({"key": format!("route/{name}"), "stamp": 1, "value": {"upstream": upstream, "ports": [3000], "created": created}});
    host.apply(&json!([stored("young", "10.0.0.1:8002", 2), stored("old", "10.0.0.1:8001", 1)]));
    assert_eq!(["old", "young"].map(|name| may_dial(&host, name, 3000)), [true, false]);
    put(&host, "old", "10.0.0.1:8001", json!({"ports": [3000], "public": true})).unwrap();
}

#[test]
fn an_import_is_judged_on_the_table_as_it_leaves_it() {
    let host = Host::new();
    put(&host, "bob", "10.0.0.1:8001", json!({})).unwrap();
    let import = |bobs: &str| {
        let routes = json!([{"name": "al", "upstream": "10.0.0.1:8002", "ports": [8001, 8003]}, {"name": "bob", "upstream": bobs}]);
        host.change_routes(json!({"change": "import"}), json!({"routes": routes}))
    };
    assert_fails(import("10.0.0.1:8003"), "route al: ports: 10.0.0.1:8003 is an address of the route bob");
    import("10.0.0.1:8004").unwrap();
}
