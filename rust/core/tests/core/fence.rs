//! Where a route may lead. Only the rule is asked: nothing is resolved or dialled.

use crate::support::*;
use tidepool_core::base::error::Result;

fn check_dial(fence: &Value, upstream: &str) -> Result<Value> {
    run(json!({"check_dial": {"upstream": upstream, "fence": fence}}))
}

/// Each group is upstreams, apart by spaces, and words of their refusal or nothing.
#[track_caller]
fn assert_fence(fence: Value, groups: &[(&str, &str)]) {
    for (upstreams, wanted) in groups {
        for upstream in upstreams.split(' ') {
            let got = check_dial(&fence, upstream).err().map(|error| error.message).unwrap_or_default();
            assert!(got.contains(wanted) && got.is_empty() == wanted.is_empty(), "{upstream} in {fence}: {got:?}");
        }
    }
}

#[test]
fn an_upstream_is_a_host_and_port_with_one_spelling() {
    let numbers = "2852039166:80 0xa9fea9fe:80 169.254.43518:80 0251.0376.0251.0376:80 169.254.169.254.:80";
    let others = "a a:0 a:080 a:65536 a:80-90 http://a:80 unix//run/a.sock:80 {env.A}:80 [fe80::1%eth0]:80 ::1:80";
    assert_fence(json!({}), &[(numbers, "give a TCP host and port"), (others, "give a TCP host and port")]);
}

#[test]
fn link_local_and_metadata_addresses_are_refused_in_every_form() {
    let resolved =
        json!({"plain": ["169.254.169.254"], "mapped": ["::ffff:169.254.0.1"], "mixed": ["10.0.0.1", "fe80::1"]});
    assert_fence(
        json!({"resolved": resolved}),
        &[
            ("169.254.169.254:80 169.254.0.0:1 [fe80::1]:80 [febf::1]:80 [fd00:ec2::254]:80", "link-local"),
            ("[::ffff:169.254.169.254]:80 [::ffff:a9fe:a9fe]:80 [64:ff9b::169.254.169.254]:80", "link-local"),
            ("plain:80 PLAIN.:80 mapped:80 mixed:80", "link-local"),
            ("224.0.0.1:80 255.255.255.255:80 [ff02::1]:80 [::ffff:224.0.0.1]:80", "one machine"),
            ("169.253.255.255:80 169.255.0.0:80 [fd00::1]:80 [64:ff9b::10.0.0.1]:80 127.0.0.1:80 unknown:80", ""),
        ],
    );
}

#[test]
fn allow_upstream_opens_a_link_local_address_only_by_naming_it() {
    let fence = |allow| json!({"allow": [allow], "resolved": {"vm.lan": ["169.254.1.2"]}});
    for allow in ["169.254.1.2", "::ffff:169.254.1.2", "169.254.0.0/16", "VM.lan"] {
        assert_fence(fence(allow), &[("vm.lan:80", "")]);
    }
    for allow in ["0.0.0.0/0", "169.254.0.0/15", "169.254.1.3", "*.lan"] {
        assert_fence(fence(allow), &[("vm.lan:80 169.254.1.2:80", "name it in allow_upstream")]);
    }
}

#[test]
fn allow_upstream_closes_all_else() {
    let resolved = json!({"both": ["192.0.2.1", "10.0.0.2"], "outside": ["192.0.2.1"]});
    let fence = json!({"allow": ["10.0.0.0/8", "fd00::/64", "db", "*.svc.local"], "resolved": resolved});
    assert_eq!(check_dial(&fence, "both:80").unwrap(), json!(["10.0.0.2"]));
    assert_fence(
        fence,
        &[
            ("10.9.9.9:80 [::ffff:10.0.0.1]:80 [fd00::1]:80 db:80 a.b.svc.local:80", ""),
            (
                "11.0.0.0:80 localhost:80 outside:80 unknown:80 a.db:80 svc.local:80 asvc.local:80",
                "outside allow_upstream",
            ),
        ],
    );
}

#[test]
fn the_edges_own_services_are_closed_even_to_allow_upstream() {
    let own = json!([
        {"what": "listener", "ports": [8080, 8081]},
        {"what": "bound listener", "host": "127.0.0.1", "addresses": ["127.0.0.1"], "ports": [9000, 9000]},
        {"what": "admin", "host": "localhost", "addresses": ["127.0.0.1"], "ports": [2019, 2019], "whole_machine": true},
        {"what": "Redis", "host": "cache.lan", "addresses": ["10.0.0.9"], "ports": [6379, 6379], "whole_machine": true},
    ]);
    let resolved = json!({"me": ["10.0.0.2", "192.0.2.7"], "alias": ["::ffff:10.0.0.9"], "cache.lan": []});
    assert_fence(
        json!({"own": own, "local": ["192.0.2.7"], "resolved": resolved, "allow": ["0.0.0.0/0", "::/0", "cache.lan"]}),
        &[
            ("127.9.9.9:8080 [::1]:8081 0.0.0.0:8080 [::]:8080 192.0.2.7:8080 me:8080 a.localhost:8080", "is listener"),
            ("127.0.0.1:9000 [::ffff:127.0.0.1]:9000 0.0.0.0:9000", "is bound listener"),
            ("127.0.0.2:2019 [::1]:2019 192.0.2.7:2019 localhost:2019", "is admin"),
            ("10.0.0.9:6379 [::ffff:10.0.0.9]:6379 alias:6379 CACHE.lan.:6379", "is Redis"),
            ("127.0.0.1:8082 10.0.0.2:8080 10.0.0.2:2019 127.0.0.2:9000 10.0.0.9:6380 127.0.0.1:6379", ""),
        ],
    );
}

#[test]
fn a_route_is_fenced_on_each_of_its_ports_once_its_name_is_resolved() {
    let host = Host::new();
    let change = |change: &str, resolved: Value, body: Value| {
        let own = json!([{"what": "Redis", "host": "10.0.0.9", "addresses": ["10.0.0.9"], "ports": [10001, 10001]}]);
        host.change_routes(json!({"change": change, "name": "a", "fence": {"own": own, "resolved": resolved}}), body)
    };
    let plan = change("put", json!({}), json!({"upstream": "vm:80"})).unwrap();
    assert_eq!((&plan["resolve"], &plan["records"]), (&json!(["vm"]), &json!([])));

    let resolved = || json!({"vm": ["10.0.0.9"]});
    assert_fails(change("put", resolved(), json!({"upstream": "vm:10001"})), "upstream: vm:10001 is Redis");
    assert_fails(change("put", resolved(), json!({"upstream": "vm:80", "ports": [10001]})), "ports: vm:10001 is Redis");
    change("put", resolved(), json!({"upstream": "vm:80"})).unwrap();
    assert_fails(change("put_block", resolved(), json!({})), "port_block: vm:10001 is Redis");
}
