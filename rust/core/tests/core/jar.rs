//! No workspace sees, sets or clears a session cookie, or grants other origins a read.

use crate::sessions::{link, logged_in};
use crate::support::*;
use tidepool_core::abi::Object;

fn edited(reply: &Reply, name: &str, sent: &str) -> String {
    String::from_utf8(reply.edited(name, &[sent.as_bytes()]).join(&b","[..])).unwrap()
}

/// What is left of a reply's header, for a request that got `verdict`.
fn guarded(host: &Host, gate: &Object, verdict: &Reply, name: &str, value: &str) -> String {
    let reply = Message::default().with(IN_REPLY, verdict.all(OUT_GUARD_REPLY)[0]).header(name, value);
    edited(&host.ask(gate, &reply), name, value)
}

#[test]
fn only_a_trusted_upstream_gets_a_session_cookie_and_only_its_own() {
    let own = json!({"session": {"cookie": "sid"}});
    let trusting = merged(own.clone(), json!({"keep_credential": true}));
    let other = json!({"from": [{"source": "cookie", "name": "jwt"}], "public": ["*"]});
    let (host, [own, trusting, other]) = Host::serving(&[], [own, trusting, other]);
    let scrub = open(json!({"scrub": {"edge": 0}}), &[&host.edge]).unwrap();
    let cookie = host.ask(&own, &link("/", json!({}))).cookie().to_owned();
    let sent = format!("sid=planted; a=\"1\";{cookie}; jwt=x; sid_0123abcd=y; sidx=2");
    let kept = |gate| edited(&host.ask(gate, &get("/").header("Cookie", &sent)), "Cookie", &sent);
    assert_eq!([&own, &other, &scrub].map(kept), ["a=\"1\"; sidx=2"; 3]);
    assert_eq!(kept(&trusting), format!("a=\"1\";{cookie}; sidx=2"));

    let sets = |gate, value| {
        let verdict = host.ask(gate, &get("/").header("Cookie", &cookie));
        !guarded(&host, gate, &verdict, "Set-Cookie", value).is_empty()
    };
    assert_eq!([&own, &other, &scrub, &trusting].map(|gate| sets(gate, "sid=")), [false, false, false, true]);
    assert!(!sets(&trusting, "jwt=x"));
}

#[test]
fn a_reply_cannot_set_or_clear_it_in_any_spelling() {
    let (host, gate, cookie) = logged_in(json!({"session": {"cookie": "my_sid"}}));
    let verdict = host.ask(&gate, &get("/").header("Cookie", &cookie));
    let left = |name, value| guarded(&host, &gate, &verdict, name, value);
    let loose = ["MY_SID=a", "my.sid=a", "my sid=a", "my[sid=a", "my%5Fsid=a"];
    for value in [" my_sid = a; Path=/a", "my_sid_0123abcd=a", "=my_sid=a", "my_sid"].into_iter().chain(loose) {
        assert_eq!(left("Set-Cookie", value), "", "{value}");
    }
    for value in ["my_sid2=a", "a=my_sid=b", "a=1; my_sid=b", "my_sid_theme=dark"] {
        assert_eq!(left("Set-Cookie", value), value);
    }
    for (value, wanted) in
        [(r#""cookies""#, ""), (r#""cache", "Cookies""#, r#""cache""#), (r#""*""#, r#""cache", "storage""#)]
    {
        assert_eq!(left("Clear-Site-Data", value), wanted);
    }
}

#[test]
fn a_grant_stands_only_for_an_allowed_origin() {
    const APP: &str = "https://app.example";
    let (host, gate, cookie) = logged_in(json!({"allow_origin": [APP]}));
    for (origin, granted, stands) in [
        (APP, APP, true),
        (APP, "*", true),
        (APP, "https://other.example", false),
        ("https://other.example", APP, true),
        ("https://other.example", "https://other.example", false),
        ("https://other.example", "*", false),
        ("null", "null", false),
    ] {
        let verdict = host.ask(&gate, &page("/").header("Cookie", &cookie).header("Origin", origin));
        let grants = [("Access-Control-Allow-Origin", granted), ("Access-Control-Allow-Credentials", "true")];
        let edits =
            host.ask(&gate, &Message::default().with(IN_REPLY, verdict.all(OUT_GUARD_REPLY)[0]).headers(&grants));
        assert_eq!(
            grants.map(|(name, value)| edited(&edits, name, value) == value),
            [stands; 2],
            "{granted} to {origin}"
        );
    }
}
