//! Errors in the forms that the models' SDKs understand.

use super::Dialect;
use serde_json::json;

const QUOTA_CODE: &str = "quota_exceeded";
const QUOTA_MESSAGE: &str = "the quota of tokens ran out during this reply; wait until it resets, or ask for more";

/// The JSON body of a refusal.
pub fn refusal_body(dialect: Option<Dialect>, status: u16, code: &str, message: &str) -> String {
    format!("{{\"type\":\"error\",\"error\":{}}}\n", error_object(dialect, status, code, message))
}

fn error_object(dialect: Option<Dialect>, status: u16, code: &str, message: &str) -> String {
    let is_anthropic = dialect == Some(Dialect::Anthropic);
    let kind = match status {
        _ if code == QUOTA_CODE && is_anthropic => "rate_limit_error",
        _ if code == QUOTA_CODE => "insufficient_quota",
        401 => "authentication_error",
        403 => "permission_error",
        404 => "not_found_error",
        413 if is_anthropic => "request_too_large",
        429 => "rate_limit_error",
        500.. if is_anthropic => "api_error",
        500.. => "server_error",
        _ => "invalid_request_error",
    };
    json!({"code": code, "message": message, "type": kind}).to_string()
}

/// What ends a stream of server-sent events whose quota has run out.
pub(super) fn quota_event(dialect: Option<Dialect>, sequence_number: u64) -> String {
    let error = error_object(dialect, 429, QUOTA_CODE, QUOTA_MESSAGE);
    let (name, members) = match dialect {
        Some(Dialect::Chat | Dialect::Completions) => ("", String::new()),
        // The documented event has these members, but OpenAI's Python SDK raises only for `error`.
        Some(Dialect::Responses) => (
            "event: error\n",
            format!(
                r#""code":"{QUOTA_CODE}","message":"{QUOTA_MESSAGE}","param":null,"sequence_number":{sequence_number},"#
            ),
        ),
        _ => ("event: error\n", String::new()),
    };
    format!("{name}data: {{\"type\":\"error\",{members}\"error\":{error}}}\n\n")
}

/// The same for lines of JSON. Ollama's clients take `error` only as a string.
pub(super) fn quota_line() -> String {
    format!("{{\"error\":\"{QUOTA_CODE}: {QUOTA_MESSAGE}\",\"code\":\"{QUOTA_CODE}\"}}\n")
}
