//! The input is a GraphQL document, a POST's body and a GET's query. Only `query { ok }` is allowed,
//! and a second reader, which shares nothing with the core's, checks whatever passes.

#![no_main]

use std::sync::LazyLock;
use tidepool_core::http::query;
use tidepool_fuzz::*;

static GATE: LazyLock<Object> = LazyLock::new(|| {
    let allow = json!([{"operation": "query", "field": "ok"}]);
    gate(json!({"audience": ["svc:chat"], "graphql": ["/graphql"], "allow": allow}), json!([]))
});
static TOKEN: LazyLock<String> = LazyLock::new(|| token("svc:chat"));

fn passes(request: Message) -> bool {
    ask(&GATE, &request.bearer(&TOKEN)).passes()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let in_url = |query: &[u8]| get("/graphql").with(IN_QUERY, query).with(IN_BODY, "");
    if let Ok(document) = str::from_utf8(input) {
        let encoded: String = input.iter().map(|byte| format!("%{byte:02x}")).collect();
        let by_post = passes(post_json("/graphql", json!({"query": document}).to_string()));
        assert_eq!(by_post, passes(in_url(format!("query={encoded}").as_bytes())));
        assert!(!by_post || is_allowed(document, ""));
    }
    if let Some(body) = passes(post_json("/graphql", input)).then(|| read_json(input)).flatten() {
        for one in body.as_array().map_or(std::slice::from_ref(&body), Vec::as_slice) {
            assert!(is_allowed(one["query"].as_str().unwrap(), one["operationName"].as_str().unwrap_or_default()));
        }
    }
    if passes(in_url(input)) {
        let last = |name| String::from_utf8(query::values(input, name).last().unwrap_or_default().into()).unwrap();
        assert!(is_allowed(&last("query"), &last("operationName")));
    }
});

fn is_allowed(document: &str, operation_name: &str) -> bool {
    let tokens = tokens(document);
    let (mut rest, mut definitions) = (&tokens[..], Vec::new());
    while let Some(start) = rest.iter().position(|&token| token == "{") {
        let (set, after) = selection_set(&rest[start..]);
        definitions.push((&rest[..start], set));
        rest = after;
    }
    let (fragments, mut operations): (Vec<_>, Vec<_>) =
        definitions.into_iter().partition(|(head, _)| head.first() == Some(&"fragment"));
    operations.retain(|(head, _)| operation_name.is_empty() || head.get(1) == Some(&operation_name));
    let [([] | ["query", ..], set)] = operations[..] else { return false };

    let (mut pending, mut spread) = (vec![set], Vec::new());
    while let Some(set) = pending.pop() {
        match set {
            [] => {}
            ["...", "{", ..] => pending.extend(<[_; 2]>::from(selection_set(&set[1..]))),
            ["...", "on", _, "{", ..] => pending.extend(<[_; 2]>::from(selection_set(&set[3..]))),
            ["...", name, rest @ ..] => {
                let is_wanted = |head: &[&str]| head.get(1) == Some(name) && !spread.contains(name);
                pending.extend(fragments.iter().filter(|(head, _)| is_wanted(head)).map(|(_, set)| set));
                pending.push(rest);
                spread.push(name);
            }
            [_alias, ":", rest @ ..] => pending.push(rest),
            ["ok", "{", ..] => pending.push(selection_set(&set[1..]).1),
            ["ok", rest @ ..] => pending.push(rest),
            _ => return false,
        }
    }
    true
}

/// What is inside the braces that `tokens` start with, and what follows them.
fn selection_set<'a>(tokens: &'a [&'a str]) -> (&'a [&'a str], &'a [&'a str]) {
    let mut depth = 0;
    let closes = |&token: &&str| {
        depth += i32::from(token == "{") - i32::from(token == "}");
        depth == 0
    };
    let end = tokens.iter().position(closes).expect("the braces match");
    (&tokens[1..end], &tokens[end + 1..])
}

/// Names and punctuation, without directives or anything in parentheses.
fn tokens(mut text: &str) -> Vec<&str> {
    let (mut tokens, mut depth) = (Vec::new(), 0);
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    while let Some(first) = text.chars().next() {
        let length = match first {
            '#' => text.find(['\n', '\r']).unwrap_or(text.len()),
            '"' if text.starts_with(r#"""""#) => string_length(text, r#"""""#, &[r#"\""""#]),
            '"' => string_length(text, "\"", &[r"\\", r#"\""#]),
            '.' if text.starts_with("...") => 3,
            _ if is_name(first) => text.find(|c| !is_name(c)).unwrap_or(text.len()),
            _ => first.len_utf8(),
        };
        let token;
        (token, text) = text.split_at(length);
        match first {
            '(' => depth += 1,
            ')' => depth -= 1,
            '#' | '"' | ',' | ' ' | '\t' | '\n' | '\r' | '\u{FEFF}' => {}
            _ if depth > 0 => {}
            _ if tokens.last() == Some(&"@") => drop(tokens.pop()),
            _ => tokens.push(token),
        }
    }
    tokens
}

fn string_length(text: &str, quote: &str, escapes: &[&str]) -> usize {
    let mut at = quote.len();
    let stands =
        |at: usize, part: &str| text.as_bytes().get(at..).expect("the string ends").starts_with(part.as_bytes());
    while !stands(at, quote) {
        at += escapes.iter().find(|escape| stands(at, escape)).map_or(1, |escape| escape.len());
    }
    at + quote.len()
}
