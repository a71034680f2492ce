//! GraphQL over HTTP: the URL or the JSON around a document.

use super::document::add_root_fields;
use super::{MAX_NESTING, Operation, RootFields, unreadable};
use crate::base::json::{Claims, Json};
use crate::http::refusal::Refusal;
use crate::http::{Request, header, query};
use std::collections::BTreeSet;

pub const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_BATCH: usize = 100;

const MEMBERS: [&str; 4] = ["query", "operationName", "variables", "extensions"];
/// Parameters by which servers take a stored query in place of the one that was sent.
const STORED_QUERY_IDS: [&str; 8] =
    ["id", "docid", "documentid", "queryid", "operationid", "queryhash", "hash", "operations"];

/// Any site can make a browser follow a link, with the user's cookie.
pub const MUTATION_IN_URL: Refusal = unreadable("a GraphQL mutation must be a POST, since any link can cause a GET");
const PERSISTED: Refusal = unreadable("a persisted GraphQL query cannot be checked; send the query's text alone");
const NO_QUERY: Refusal = unreadable("the GraphQL request has no query text; persisted queries cannot be checked");
const NOT_JSON: Refusal = unreadable("the GraphQL request is not a JSON object, or an array of 1 to 100 of them");

pub fn root_fields(request: &Request, body: &[u8]) -> Result<RootFields, Refusal> {
    if body.len() > MAX_BODY_BYTES {
        return Err(super::TOO_LARGE);
    }
    let mut fields = RootFields::new();
    match (request.method, in_url(request.query)?) {
        (b"POST", [None, None, None, None]) => in_body(request, body, &mut fields)?,
        (b"GET" | b"HEAD", [text, operation_name, _, extensions]) if body.is_empty() => {
            if let Some(extensions) = extensions.filter(|text| !text.is_empty()) {
                check_extensions(parse_json(&extensions)?)?;
            }
            add_root_fields(
                &text.ok_or(NO_QUERY)?,
                operation_name.as_deref().filter(|name| !name.is_empty()),
                &mut fields,
            )?;
            if fields.iter().any(|(operation, _)| *operation == Operation::Mutation) {
                return Err(MUTATION_IN_URL);
            }
        }
        _ => return Err(unreadable("a GraphQL request is in the URL of a GET or the body of a POST, never in both")),
    }
    Ok(fields)
}

/// Whether some server might find a GraphQL request in this query string.
pub fn is_in_url(query: &[u8]) -> bool {
    !matches!(in_url(query), Ok([None, None, None, None]))
}

/// The value of each of [`MEMBERS`].
fn in_url(query: &[u8]) -> Result<[Option<String>; 4], Refusal> {
    const AMBIGUOUS: Refusal =
        unreadable("a GraphQL parameter repeats, or is spelt in a way that servers read differently");
    let is_escape =
        |at: usize| query.get(at + 1..at + 3).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    if query.iter().any(|b| b";#".contains(b)) || !memchr::memchr_iter(b'%', query).all(is_escape) {
        return Err(AMBIGUOUS);
    }
    let mut values = [const { None }; 4];
    for (name, value) in query::parameters(query) {
        let name = String::from_utf8(query::decode(name).into()).map_err(|_| AMBIGUOUS)?;
        // Some servers read query[] and query[0] as query.
        let folded = fold(name.split(['[', ']', '.', '\0']).find(|part| !part.is_empty()).unwrap_or_default());
        if STORED_QUERY_IDS.contains(&&*folded) {
            return Err(PERSISTED);
        }
        if let Some(index) = MEMBERS.iter().position(|member| fold(member) == folded) {
            let value = String::from_utf8(query::decode(value).into()).map_err(|_| AMBIGUOUS)?;
            if name != MEMBERS[index] || values[index].replace(value).is_some() {
                return Err(AMBIGUOUS);
            }
        }
    }
    Ok(values)
}

fn in_body(request: &Request, body: &[u8], fields: &mut RootFields) -> Result<(), Refusal> {
    // A proxy drops the headers that Connection names, and some servers read a body with no type as a form.
    let is_dropped = request
        .header_values(header::CONNECTION)
        .flat_map(header::entries)
        .any(|name| header::is(name, header::CONTENT_TYPE));
    let mut types = request.header_values(header::CONTENT_TYPE).filter(|_| !is_dropped);
    if !types.next().is_some_and(header::is_json)
        || types.next().is_some()
        || request.header(header::CONTENT_ENCODING).is_some()
    {
        return Err(unreadable("a GraphQL body must be application/json, in UTF-8 and not compressed"));
    }
    let batch = parse_json(str::from_utf8(body).map_err(|_| NOT_JSON)?)?.elements();
    if !(1..=MAX_BATCH).contains(&batch.len()) {
        return Err(NOT_JSON);
    }
    for one in batch {
        let members = object(one)?;
        if members.members().any(|(name, value)| !MEMBERS.contains(&name) && value.0 != "null") {
            return Err(unreadable(
                "a GraphQL request has only query, operationName, variables and extensions; persisted queries cannot be checked",
            ));
        }
        members.get("extensions").map_or(Ok(()), check_extensions)?;
        let operation_name = members.get("operationName").map(|name| name.string().ok_or(NOT_JSON)).transpose()?;
        let text = members.get("query").and_then(Json::string).ok_or(NO_QUERY)?;
        add_root_fields(&text, operation_name.as_deref().filter(|name| !name.is_empty()), fields)?;
    }
    Ok(())
}

fn check_extensions(extensions: Json) -> Result<(), Refusal> {
    if extensions.0 == "null" {
        return Ok(());
    }
    let is_stored = |name: &str| name.contains("persist") || STORED_QUERY_IDS.contains(&name);
    if object(extensions)?.members().any(|(name, _)| is_stored(&fold(name))) { Err(PERSISTED) } else { Ok(()) }
}

/// An object in which no server could take one key for another.
fn object(json: Json<'_>) -> Result<Claims<'_>, Refusal> {
    let (members, mut seen) = (Claims::parse(json.0.as_bytes()).ok_or(NOT_JSON)?, BTreeSet::new());
    if members.members().all(|(name, _)| seen.insert(fold(name))) {
        Ok(members)
    } else {
        Err(unreadable("a key of the GraphQL request's JSON repeats, in the same or another letter case"))
    }
}

/// Through upper case, since Go's JSON reads a long s as an s.
fn fold(name: &str) -> String {
    name.to_uppercase().to_lowercase().replace(['_', '-', ' '], "")
}

fn parse_json(text: &str) -> Result<Json<'_>, Refusal> {
    let json: &serde_json::value::RawValue = serde_json::from_str(text).map_err(|_| NOT_JSON)?;
    let (mut depth, mut in_string, mut is_escaped) = (0, false, false);
    for byte in text.bytes() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string && depth == MAX_NESTING => {
                return Err(unreadable("the GraphQL request's JSON is nested over 100 deep"));
            }
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth -= 1,
            _ => {}
        }
    }
    Ok(Json(json.get()))
}
