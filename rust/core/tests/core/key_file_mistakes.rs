//! A mistake in a file of keys keeps no removed key in force.

use crate::support::*;
use proptest::prelude::*;
use tidepool_core::abi::Object;

const A: &str = r#""a": {"name": "a", "meta": "https://example.com/#a"}"#;
const B: &str = r#""b": {"name": "b"}"#;
const C: &str = "\"c\":\n  {\n \"name\": \"c\" }";

struct Site {
    host: Host,
    gate: Object,
    keys: Object,
}

impl Site {
    fn new() -> Self {
        let host = Host::new();
        let (gate, keys) = host.auth_with_key_file(json!({}), &format!("{{{A}, {B},\n{C}}}"));
        Self { host, gate, keys }
    }

    /// The keys that pass once the command has been given the file.
    fn after(&self, command: &str, file: impl AsRef<[u8]>) -> String {
        let _ = self.host.run(json!({command: {}}), &[&self.keys], file);
        ["a", "b", "c"].into_iter().filter(|key| self.host.judge(&self.gate, key) == "pass").collect()
    }
}

#[test]
fn a_bad_entry_costs_itself_in_an_edit_and_fails_a_load() {
    for bad in [
        r#""b": {"name": "b", "expires": "01/02/2027"}"#.to_owned(),
        r#""b": {"name": "b", "revoked": true}"#.to_owned(),
        format!("{B}, {B}"),
        format!(r#"{B}, "b": null"#),
        format!(r#""b": 7, {B}"#),
    ] {
        let (site, file) = (Site::new(), format!("{{{bad}, {C}}}"));
        assert_eq!(site.after("load", &file), "abc", "{bad}");
        assert_eq!(site.after("load_edit", &file), "c", "{bad}");
        let loaded = site.host.run(json!({"load_edit": {}}), &[&site.keys], &file).unwrap();
        assert!(loaded["keys"] == 1 && loaded["problem"].as_str().unwrap().starts_with("line 1 "), "{loaded}");
    }
}

#[test]
fn an_unreadable_file_keeps_the_entries_that_it_still_has() {
    for (file, wanted) in [
        (format!("{{{A}, {B},}}"), "ab"),
        (format!("{{{A} {C}"), "ac"),
        (format!(r#"{{"x: {{}}, {B}, {C}}}"#), "bc"),
        (format!(r#"{{{A}, "b": {{"name": "b", "disabled": true}},}}"#), "a"),
        (format!(r#"{{{A}, {B}, "b": {{"disabled": true}},}}"#), "a"),
        (format!(r#"{{"b":  {{"name": "b"}}, {C},}}"#), "c"),
        (format!("{{{A},\n// {B},\n{C}}}"), "ac"),
        (format!("{{{A}, # {B},\n{C}}}"), "ac"),
        (format!("{{/* {A},\n{B}, */ {C}}}"), "c"),
        (format!("{{{A}, /* {B}"), "a"),
        (String::new(), ""),
    ] {
        let site = Site::new();
        assert_eq!(site.after("load_edit", &file), "abc", "{file}");
        assert_eq!(site.after("load_unreadable", &file), wanted, "{file}");
    }
    let site = Site::new();
    assert_eq!(site.after("load_unreadable", [A.as_bytes(), b"\xe9"].concat()), "a");
    assert_eq!(site.after("load_unreadable", format!("{A}{B}")), "ab");
    assert_eq!(site.after("load_edit", format!("{{{C}}}")), "c");
}

#[test]
fn no_text_keeps_a_key_without_its_entry() {
    let piece = prop::sample::select(vec![A, B, "\"", "\\", "b", ":", "{", "}", "\n", "/*", "*/", "#", "é", " "]);
    let site = Site::new();
    check(300, prop::collection::vec(piece, 0..12), |pieces| {
        let file = pieces.concat();
        let passing = site.after("load_unreadable", &file);
        for (key, entry) in [("a", A), ("b", B), ("c", C)] {
            assert!(file.contains(entry) || !passing.contains(key), "{file}");
        }
    });
}

#[test]
fn a_set_with_no_usable_key_withdraws_them_all() {
    let key = Key::of("ES256");
    let for_encryption = json!({"keys": [merged(key.jwk(), json!({"use": "enc"}))]});
    for (command, document, wanted) in [
        ("load", json!({"keys": []}), "unknown_key"),
        ("load_edit", json!({"keys": []}), "unknown_key"),
        ("load", for_encryption.clone(), "pass"),
        ("load_edit", for_encryption, "unknown_key"),
        ("load_edit", json!({"error": "try later"}), "pass"),
        ("load_unreadable", json!(null), "unavailable"),
    ] {
        let (host, set) = (Host::new(), public_keys(key.pem()));
        let (gate, token) = (host.auth_trusting(&set), key.token("ES256", json!({})));
        assert_eq!(host.judge(&gate, &token), "pass");
        let _ = host.run(json!({command: {}}), &[&set], document.to_string());
        assert_eq!(host.judge(&gate, &token), wanted, "{command} {document}");
    }
}
