//! The input is an API key file, and also the body of `POST /keys`.

#![no_main]

use tidepool_core::credential::api_key::{KeyChange, StoredKeys};
use tidepool_fuzz::*;

const OLD_KEY: &str = "the key from before the load";

fn store_key(body: &[u8]) {
    let keys = StoredKeys::default();
    if let Ok(plan) = keys.plan(&KeyChange::Create { key: OLD_KEY.into() }, body, NOW, NOW) {
        keys.apply(&plan.records).expect("what is stored can be read");
        assert_eq!(keys.show(&plan.records, NOW).unwrap().len(), 1);
    }
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    store_key(file);
    let keys = open(json!({"api_keys": {}}), &[]);
    let edge = open(json!({"edge": {"seed": ([7; 16])}}), &[]);
    let gate = open(json!({"auth": {"edge": 0, "api_keys": 1, "policy": {"has_api_keys": true}}}), &[&edge, &keys]);
    let load = |file: &[u8]| run(json!({"load": {}}), &[&keys], file);
    let list = |file: &[u8]| run(json!({"list_key_file": {}}), &[], file);
    let edit = |action: &str, name: &Value, file: &[u8]| {
        let edit = json!({"action": action, "name": name, "grace": "1h", "random": ([9; 24])});
        let edited = run(json!({"edit_key_file": edit}), &[], file).ok()?;
        Some((edited["file"].as_str()?.as_bytes().to_vec(), edited["key"].as_str().unwrap_or_default().to_owned()))
    };

    let old_entry = format!(r#""{OLD_KEY}":{{"name":"old"}}"#);
    let load_old = || load(format!("{{{old_entry}}}").as_bytes()).unwrap();
    load_old();
    run(json!({"load_unreadable": {}}), &[&keys], file).unwrap();
    // UTF-16 and UTF-32 have zeros between the letters.
    let letters: Vec<u8> = file.iter().copied().filter(|&byte| byte != 0).collect();
    let has_old_entry = String::from_utf8_lossy(&letters).contains(&old_entry);
    assert!(has_old_entry || !ask(&gate, &bearer(OLD_KEY)).passes(), "a key outlives its entry");
    let edited = run(json!({"load_edit": {}}), &[&keys], file);
    assert_eq!(edited.is_ok_and(|edited| edited["problem"].is_null()), list(file).is_ok(), "a mistake is reported");

    load_old();
    let loaded = load(file);
    let has_old_key = String::from_utf8_lossy(&letters).contains(OLD_KEY);
    assert!(
        has_old_key || ask(&gate, &bearer(OLD_KEY)).passes() == loaded.is_err(),
        "only a bad file leaves the old keys"
    );
    let (listed, loaded) = match (list(file), loaded) {
        (Ok(listed), Ok(loaded)) => (listed, loaded),
        (Err(one), Err(other)) if other.message.starts_with(&one.message) => {
            // The seeds' keys start so. A bad rate is quoted, as is a field whose name does not look random.
            let may_quote = [": limit: ", "has no field"].iter().any(|part| one.message.contains(part));
            return assert!(!one.message.contains("tpk_") || may_quote, "{one}");
        }
        differing => panic!("{differing:?}"),
    };
    // A key that a field such as revoked_at has ended is listed as expired, and is not loaded.
    let entries = listed.as_array().unwrap();
    let unexpired = entries.iter().filter(|entry| entry["expired"] == false).count();
    assert!((unexpired..=entries.len()).contains(&(loaded["keys"].as_u64().unwrap() as usize)), "{loaded} {listed}");
    let warns_of_ended_keys = loaded["warnings"].to_string().contains("has ended");
    assert!(warns_of_ended_keys || loaded["keys"] == entries.len(), "no key is left out in silence");

    let name = json!("the added key");
    if let Some((added, _)) = edit("add", &name, file) {
        assert_eq!(list(&edit("revoke", &name, &added).unwrap().0).unwrap(), listed, "an edit leaves the rest alone");
    }
    if let Some((rotated, key)) = edit("rotate", &listed[0]["name"].as_str().unwrap_or_default().into(), file) {
        load(&rotated).unwrap();
        let verdict = ask(&gate, &bearer(&key));
        // The gate has no audience, so it takes no key that has one.
        assert!(verdict.text(OUT_USER) == listed[0]["name"].as_str() || verdict.code() == "wrong_audience");
        assert!(!verdict.all(OUT_SET_HEADER).concat().iter().any(u8::is_ascii_control));
    }
});
