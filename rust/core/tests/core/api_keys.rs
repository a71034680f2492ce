//! The API key file: how it is read, what its keys open, and edits to it.

use crate::support::*;
use tidepool_core::abi::Object;
use tidepool_core::base::error::Result;
use tidepool_core::base::time::DAY;

/// The SHA-256 of `abc`.
const HASH: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

struct Site {
    host: Host,
    keys: Object,
    gate: Object,
}

impl Site {
    fn new(file: &str) -> Self {
        let (host, keys) = (Host::new(), open(json!({"api_keys": {}}), &[]).unwrap());
        load(&keys, file).unwrap();
        let spec = json!({"edge": 0, "api_keys": 1, "policy": {"has_api_keys": true, "close_on_expiry": true}});
        Self { gate: open(json!({"auth": spec}), &[&host.edge, &keys]).unwrap(), host, keys }
    }

    fn judge(&self, key: &str) -> String {
        self.host.judge(&self.gate, key)
    }

    /// Loads the edited file, and returns it with the new key.
    fn edit(&self, file: &str, edit: Value) -> Result<(String, String)> {
        let edit = merged(json!({"name": "ci", "grace": "1h", "random": vec![file.len() % 256; 24]}), edit);
        let edited = self.host.run(json!({"edit_key_file": edit}), &[], file)?;
        let [file, key] = ["file", "key"].map(|name| edited[name].as_str().unwrap_or_default().to_owned());
        load(&self.keys, &file)?;
        Ok((file, key))
    }
}

fn list(file: &str) -> Result<Value> {
    Host::new().run(json!({"list_key_file": {}}), &[], file)
}

#[test]
fn a_key_is_written_in_clear_or_as_its_hash() {
    for label in ["abc".into(), " abc\n".into(), format!("sha256:{HASH}"), format!("SHA256: {}", HASH.to_uppercase())] {
        let site = Site::new(&json!({label: {"name": "ci"}}).to_string());
        let codes = ["abc", "ABC", HASH, &format!("sha256:{HASH}")].map(|key| site.judge(key));
        assert_eq!(codes, ["pass", "unknown_key", "unknown_key", "unknown_key"]);
        assert_eq!(site.host.serve(&site.gate, get("/?token=abc")).code(), "unknown_key");
    }
}

#[test]
fn fields_are_read_in_many_spellings() {
    let read = |entry: Value, field: &str| list(&json!({"abc": entry}).to_string()).unwrap()[0][field].take();
    assert_eq!(read(json!({" NAME": 7}), "name"), "7");
    for scopes in [json!("read  write"), json!(["read", " write"])] {
        assert_eq!(read(json!({"name": "ci", "Scopes": scopes}), "scopes"), json!(["read", "write"]));
    }
    let dates = "2027-01-31|2027-01-31T00:00:00Z|2027-01-31T02:00:00+02:00|2027-01-31 00:00|2027-01-31 00:00:00 UTC|\
        2027/1/31|31.01.2027|31/01/2027|01/31/2027|31-Jan-2027|31 January 2027|Jan 31, 2027|1801353600";
    for date in dates.split('|').map(Value::from).chain([json!(1_801_353_600)]) {
        assert_eq!(read(json!({"name": "ci", "Expires": date}), "expires"), "2027-01-31T00:00:00Z", "{date}");
    }
    for never in [json!(null), json!("")] {
        assert_eq!(read(json!({"name": "ci", "expires": never}), "expires"), json!(null));
    }
}

#[test]
fn a_mistake_has_its_place_quotes_no_key_and_leaves_the_old_keys() {
    let site = Site::new(r#"{"old": {"name": "ci"}}"#);
    let second = |member: &str| format!("{{\"abc\": {{\"name\": \"é\"}},\r\n{member}}}");
    let with = |field: &str| second(&format!(r#""hidden": {{"name": "é", {field}}}"#));
    for (file, wanted) in [
        (" \n".into(), "for no keys at all, write {}"),
        ("\n  hidden".into(), "line 2 column 3: a key file is one JSON object"),
        (second("hidden: {}"), "at line 2 column 1"),
        (second(r#""ci": "hidden""#), "line 2 column 7: a key's entry is an object"),
        (second(r#""hidden": {}"#), "line 2 column 11: the key has no name"),
        (second(r#""hidden": {"name": "tidepool:admin"}"#), "line 2 column 20: name: the user id tidepool:admin"),
        (second(r#""hidden\u0000a": {"name": "a"}"#), "line 2 column 18: a key has 1 to"),
        (second(r#""sha256:hidden": {"name": "a"}"#), "line 2 column 18: sha256: takes the 64 hex digits"),
        (second(&format!(r#""sha256:{HASH}": {{"name": "a"}}"#)), "line 2 column 76: this key stands twice"),
        (with(r#""NAME": "b""#), "line 2 column 33: name stands twice"),
        (second(r#""keys": {"hidden": "ci"}"#), "line 2 column 20: Tidepool has no field of this name"),
        (with(r#""hidden": {"name": "b"}"#), "no field of this name"),
        (with(r#""hidden_7f3a9": {"scopes": "b"}"#), "no field of this name"),
        (with(r#""scopes": "hidden,b""#), "line 2 column 35: scopes: list each apart"),
        (with(r#""scopes": [1]"#), "line 2 column 35: scopes:"),
        (with(r#""expires": "hidden""#), "line 2 column 36: expires: it is no date"),
        (with(r#""expires": "2027-02-30""#), "it is no date"),
        (with(r#""expires": 1801353600000"#), "it is no date"),
        (with(r#""expires": "01/02/2027""#), "either way round"),
        (with(r#""expires": false"#), "expires: it must be text"),
        (with(r#""limit": 10"#), "line 2 column 34: limit:"),
    ] {
        let message = assert_fails(load(&site.keys, file), wanted).message;
        assert!(!message.contains("hidden") && !message.contains(HASH), "{message}");
    }
    assert_eq!([site.judge("old"), site.judge("abc")], ["pass", "unknown_key"]);
    load(&site.keys, "{}").unwrap();
    assert_eq!(site.judge("old"), "unknown_key");
}

#[test]
fn a_key_ends_with_no_leeway_and_has_its_own_limit() {
    let entry = json!({"name": "ci", "expires": START + 1, "limit": "2/h"});
    let site = Site::new(&json!({"a": entry, "b": entry}).to_string());
    site.host.revoke(json!({"sub": "ci"})).unwrap();
    site.host.advance(SECOND - 1);
    assert_eq!(["a", "a", "a", "b"].map(|key| site.judge(key)), ["pass", "pass", "rate_limited", "pass"]);
    site.host.advance(1);
    assert_eq!(site.judge("b"), "expired");
}

#[test]
fn an_edit_writes_only_a_hash_and_leaves_other_entries_as_they_were() {
    let before = "{\n  \"abc\": { \"Name\":\"other\", \"note\": 1.50 }\n}\n";
    let site = Site::new(before);
    let add = json!({"action": "add", "scopes": ["read"], "audience": ["svc:a"], "expires": "90d", "limit": "1/s"});
    let (file, key) = site.edit(before, add).unwrap();
    assert!(key.starts_with("tpk_") && !file.contains(&key[4..]));
    assert_eq!(site.judge(&key), "wrong_audience");
    let wanted = json!({
        "id": null, "name": "ci", "scopes": ["read"], "audience": ["svc:a"], "limit": "1/s", "models": null,
        "created": "2027-01-15T08:00:00Z", "expires": "2027-04-15T08:00:00Z", "expired": false,
    });
    assert_eq!(merged(list(&file).unwrap()[1].take(), json!({"id": null})), wanted);
    assert_eq!(site.edit(&file, json!({"action": "revoke"})).unwrap().0, before);
    assert_eq!(site.edit(before, json!({"action": "revoke", "name": "other"})).unwrap().0, "{}\n");
}

#[test]
fn a_rotated_key_and_its_socket_last_until_the_grace_ends() {
    let file = r#"{"old": {"name": "ci", "scopes": "read", "created": "2020-01-01"}}"#;
    let site = Site::new(file);
    let socket = site.host.serve(&site.gate, websocket("/").bearer("old"));
    let review = || site.host.review(&site.gate, &socket, Message::default());
    let (file, second) = site.edit(file, json!({"action": "rotate"})).unwrap();
    let (file, third) = site.edit(&file, json!({"action": "rotate", "grace": "1d"})).unwrap();
    assert_eq!(file.matches(r#""scopes": "read", "created": "2020-01-01""#).count(), 3);
    assert_eq!(review().time(OUT_REVIEW_AT), Some((START + 3600) * SECOND), "a longer grace extends no earlier one");

    let codes = || ["old", &second, &third].map(|key| site.judge(key));
    assert_eq!(codes(), ["pass"; 3]);
    site.host.advance(3600 * SECOND);
    assert_eq!((codes(), review().code()), (["expired", "pass", "pass"].map(String::from), "expired".into()));
    site.host.advance(DAY);
    assert_eq!(codes(), ["expired", "expired", "pass"]);
    site.edit(&file, json!({"action": "revoke"})).unwrap();
    assert_eq!((site.judge(&third), review().code()), ("unknown_key".into(), "revoked".into()));
}

#[test]
fn mistakes_in_an_edit() {
    let file = r#"{"a": {"name": "ci"}, "b": {"name": "past", "expires": "2020-01-01"}}"#;
    for (edit, wanted) in [
        (json!({"name": "ci"}), "there is one already"),
        (json!({"name": ""}), "has no name"),
        (json!({"name": " ci"}), "no space at either end"),
        (json!({"scopes": ["a,b"]}), "list each apart"),
        (json!({"limit": "fast"}), "300/m"),
        (json!({"expires": "2020-01-01"}), "in the past"),
        (json!({"expires": "soon"}), "it is no date"),
        (json!({"action": "revoke"}), "there is none"),
        (json!({"action": "rotate"}), "there is none"),
        (json!({"action": "rotate", "name": "past"}), "with --expires"),
        (json!({"action": "rotate", "name": "ci", "grace": "-1h"}), "grace: give a duration"),
    ] {
        assert_fails(Site::new(file).edit(file, merged(json!({"action": "add", "name": "new"}), edit)), wanted);
    }
}

#[test]
fn beside_keys_a_block_takes_tokens_only_if_it_has_an_audience() {
    let Site { host, keys, gate } = Site::new(r#"{"abc": {"name": "ci", "expires": "2099-01-01"}}"#);
    assert_eq!(host.judge(&gate, &token(json!({}))), "unknown_key");
    let spec = json!({"edge": 0, "api_keys": 1, "policy": {"has_api_keys": true, "audience": [AUDIENCE]}});
    let both = open(json!({"auth": spec}), &[&host.edge, &keys]).unwrap();
    assert_eq!([&token(json!({})), "abc", "abd"].map(|text| host.judge(&both, text)), ["pass", "pass", "unknown_key"]);
}

#[test]
fn a_keys_scopes_get_a_header_only_if_it_has_any() {
    let site = Site::new(r#"{"abc": {"name": "ci", "scopes": "read"}, "abd": {"name": "bare"}}"#);
    let [scoped, bare] = ["abc", "abd"].map(|key| site.host.serve(&site.gate, bearer(key)));
    assert_eq!([scoped.upstream_header("X-Key-Scopes"), bare.upstream_header("X-Key-Scopes")], [Some("read"), None]);
}
