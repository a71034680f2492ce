//! The fields of a key's entry: those that end it, those that are the operator's, and all others.

use crate::support::*;
use tidepool_core::base::error::Result;

fn is_expired(fields: &str) -> Result<bool> {
    let file = format!(r#"{{"sk_1": {{"name": "a", {fields}}}}}"#);
    Ok(Host::new().run(json!({"list_key_file": {}}), &[], file)?[0]["expired"] == true)
}

#[test]
fn a_field_that_ends_a_key_does_in_any_spelling() {
    for fields in [
        r#""revoked_at": "2020-01-01""#,
        r#""RevokedAt": 1577836800000"#,
        r#""DELETED_AT": 1577836800.25"#,
        r#""deleted_at": true"#,
        r#""is_active": false"#,
        r#""isActive": 0"#,
        r#""Disabled": "True""#,
        r#""status": "pending""#,
        r#""status": null"#,
        r#""status": 1"#,
        r#""notAfter": "2020-01-01""#,
        r#""expires_at": "some day""#,
        r#""expires": "2200-01-01", "valid_until": "2020-01-01""#,
    ] {
        assert_eq!(is_expired(fields), Ok(true), "{fields}");
    }
}

#[test]
fn notes_and_unset_fields_leave_it_working() {
    for fields in [
        r#""revoked_at": null"#,
        r#""deleted_at": "0001-01-01T00:00:00Z""#,
        r#""revoked_at": "2200-01-01""#,
        r#""expires_at": "never""#,
        r#""expires_at": 4102444800.5"#,
        r#""is_active": true, "disabled": false, "status": "Active""#,
        r#""meta": {"revoked": true}, "Note": 1, "description": "", "comment": [], "owner": "a", "email": "b""#,
    ] {
        assert_eq!(is_expired(fields), Ok(false), "{fields}");
    }
}

#[test]
fn nothing_is_guessed_of_any_other() {
    for field in ["suspended_until", "allowed_ips", "expirse", "revoked", "enabled", "is-active", "metadata"] {
        let error = assert_fails(is_expired(&format!(r#""{field}": null"#)), field);
        assert!(error.message.contains(r#""disabled""#) && error.message.contains(r#""meta""#), "{error}");
    }
    for (fields, wanted) in [
        (r#""disabled": "maybe""#, "true or false"),
        (r#""is_active": null"#, "true or false"),
        (r#""is_active": true, "isActive": false"#, "twice"),
        (r#""audience": """#, "audience"),
        (r#""audience": null"#, "audience"),
        (r#""audience": []"#, "audience"),
        (r#""audience": ["a", 7]"#, "audience"),
        (r#""audience": "svc:<name>""#, "audience"),
    ] {
        assert_fails(is_expired(fields), wanted);
    }
}
