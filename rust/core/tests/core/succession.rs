//! When the name of a container or of a file's entry counts as deleted.

use crate::bounds::{issue, site, visit};
use crate::offers::*;
use crate::support::*;
use tidepool_core::base::time::DAY;

fn service(project: &str, id: &str, day: u32, run: &str) -> Value {
    let labels = json!({"com.docker.compose.service": "web", "com.docker.compose.project": project});
    in_state(container(id, day, labels), json!({"Running": !run.is_empty(), "StartedAt": run}))
}

/// Makes these the file's only entries, where it may have had any of `before`.
fn edit_file(host: &Host, before: &[&str], file: Value) {
    let withdrawn: Value = before.iter().map(|&key| (key, Value::Null)).collect();
    let offers = merged(withdrawn, read_file(&file.to_string(), false));
    offer(host, json!({"source": "file", "offers": offers, "is_complete": true}));
    host.advance(SECOND);
}

#[test]
fn a_service_keeps_its_name_and_its_tokens_when_it_is_made_again() {
    for run_of_dev in ["first", ""] {
        let (host, gate) = site(json!({}));
        see(&host, service("prod", "p1", 1, "first"));
        see(&host, service("dev", "d", 2, run_of_dev));
        let token = issue(&host, "web");
        remove(&host, "p1");
        assert!(route(&host, "web").is_null());
        let mut faulty = service("prod", "p2", 3, "first");
        faulty["Config"]["Labels"]["tidepool.limit"] = json!("fast");
        see(&host, faulty);
        see(&host, service("dev", "d", 2, "second"));
        see(&host, service("prod", "p2", 3, "first"));
        see(&host, service("dev", "d", 2, "again"));
        assert_eq!(route(&host, "web")["upstream"], "10.0.0.3:80");
        assert_eq!(visit(&host, &gate, "web", &token), "pass");
    }
}

#[test]
fn whoever_else_takes_the_name_deletes_it() {
    let takers: [fn(&Host); 3] = [
        |host| drop(see(host, service("dev", "d", 2, "first"))),
        |host| drop(see_file(host, json!([{"name": "web", "upstream": "10.0.0.2:80"}]))),
        |host| drop(host.put_route("web", json!({"upstream": "10.0.0.2:80"})).unwrap()),
    ];
    for take in takers {
        let (host, gate) = site(json!({}));
        see(&host, service("prod", "p", 1, "first"));
        remove(&host, "p");
        let token = issue(&host, "web");
        take(&host);
        host.advance(SECOND);
        assert_eq!(route(&host, "web")["upstream"], "10.0.0.2:80");
        assert_eq!([token, issue(&host, "web")].map(|token| visit(&host, &gate, "web", &token)), ["revoked", "pass"]);
    }
}

#[test]
fn the_next_holder_gets_no_route_before_the_gates_have_the_bound() {
    let (host, _) = site(json!({}));
    see(&host, service("prod", "p", 1, "first"));
    let change =
        json!({"source": "docker", "offers": {"p": null, "d": read(&service("dev", "d", 2, "first"), json!(null))}});
    let applied = host.run(json!({"offer_routes": {}}), &[&host.routes], change.to_string()).unwrap();
    assert!(route(&host, "web").is_null());
    host.follow(applied);
    assert_eq!(route(&host, "web")["upstream"], "10.0.0.2:80");
}

#[test]
fn a_vacancy_outlives_a_restart_but_not_thirty_days() {
    let (host, _) = site(json!({}));
    see(&host, service("prod", "p", 1, "first"));
    let notes = remove(&host, "p")["notes"].take();

    let (restarted, gate) = site(json!({}));
    let token = issue(&restarted, "web");
    let offers = json!({"d": read(&service("dev", "d", 2, "first"), json!(null))});
    offer(&restarted, json!({"source": "docker", "offers": offers, "notes": notes, "is_complete": true}));
    assert_eq!(visit(&restarted, &gate, "web", &token), "revoked");

    host.advance(30 * DAY);
    let applied = offer(&host, json!({"source": "docker", "offers": {}}));
    assert_eq!([&applied["records"][0]["key"], &applied["notes"][0]["key"]], ["bound/web", "vacant/web"]);
    assert!(applied["notes"][0]["value"].is_null());
}

#[test]
fn a_lone_containers_name_ends_with_it_and_not_before() {
    let (host, gate) = site(json!({}));
    see(&host, named("one", 1, "b"));
    let token = issue(&host, "b");
    see(&host, in_state(named("one", 1, "b"), json!({})));
    see(&host, container("one", 1, json!({"tidepool.name": "b", "tidepool.public": "maybe"})));
    see(&host, named("one", 1, "b"));
    assert_eq!(visit(&host, &gate, "b", &token), "pass");

    remove(&host, "one");
    let between = host.mint("bob", "svc:b");
    see(&host, named("two", 2, "b"));
    assert_eq!([token, between].map(|token| visit(&host, &gate, "b", &token)), ["revoked", "pass"]);
}

#[test]
fn an_entrys_name_ends_when_it_is_removed_and_not_when_it_is_bad() {
    let good = json!([{"name": "b", "upstream": "10.0.0.2:80"}]);
    for (meanwhile, wanted) in [
        (vec![json!([{"name": "b", "upstream": "nonsense"}])], "pass"),
        (vec![json!([{"name": "B", "upstream": "10.0.0.2:80"}]); 2], "pass"),
        (vec![json!([])], "revoked"),
        (vec![json!([{"name": "b"}]), json!([])], "revoked"),
        (vec![json!([{"name": "B"}]), json!([])], "revoked"),
        (vec![json!([good[0], {"name": "C"}]), json!([{"name": "C"}])], "revoked"),
    ] {
        let (host, gate) = site(json!({}));
        edit_file(&host, &[], good.clone());
        let token = issue(&host, "b");
        for file in meanwhile.iter().chain([&good]) {
            edit_file(&host, &["b", "#0", "#1"], file.clone());
        }
        assert_eq!(visit(&host, &gate, "b", &token), wanted, "{meanwhile:?}");
    }
}

#[test]
fn a_source_inherits_the_forgotten_bound_and_keeps_its_own_from_being_forgotten() {
    let (host, gate) = site(json!({}));
    let token = issue(&host, "b");
    host.advance(SECOND);
    host.apply(&json!([{"key": "bound/*", "stamp": 1, "value": {"at": host.now()}}]));
    see(&host, named("one", 1, "b"));
    assert_eq!(visit(&host, &gate, "b", &token), "revoked");

    host.advance(31 * DAY);
    assert_eq!(host.run(json!({"plan_forgotten_names": {}}), &[&host.routes], "").unwrap()["records"], json!([]));
    // Another node does not see this one's containers.
    host.apply(&json!([{"key": "bound/b", "stamp": host.now() / 1000, "value": null}]));
    assert_eq!(visit(&host, &gate, "b", &token), "revoked");
}
