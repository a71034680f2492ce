//! The frame of every page, and what a person sees in place of a refusal's JSON. That depends on the
//! refusal's code alone, so nothing of the request is in it, and it tells a stranger no more than the JSON does.

use crate::http::refusal::Reason;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use std::collections::BTreeMap;

const STYLE: &str = include_str!("page.css");
const WIDE_STYLE: &str = include_str!("wide.css");

/// Each code's page.
pub fn refusal_pages() -> BTreeMap<&'static str, String> {
    Reason::ALL.into_iter().map(|reason| (reason.code(), refusal_page(reason))).collect()
}

fn refusal_page(reason: Reason) -> String {
    let (title, advice) = wording(reason);
    let retry = html! { @if reason == Reason::UpstreamDown { meta http-equiv="refresh" content="3"; } };
    frame(title, &retry, &html! { h1 { (title) } p { (advice) } (mention(reason)) })
}

/// A heading, and a few lines.
pub fn narrow(title: &str, body: &Markup) -> String {
    frame(title, &html! {}, &html! { h1 { (title) } (body) })
}

/// With room for lists and forms.
pub fn wide(title: &str, body: &Markup) -> String {
    frame(title, &html! { style { (PreEscaped(WIDE_STYLE)) } }, body)
}

pub fn mention(reason: Reason) -> Markup {
    html! { small { "If you ask for help, mention " code { (reason.code()) } "." } }
}

fn frame(title: &str, more_head: &Markup, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:";
            meta name="viewport" content="width=device-width, initial-scale=1";
            meta name="color-scheme" content="light dark";
            link rel="icon" href="data:,";
            title { (title) }
            style { (PreEscaped(STYLE)) }
            (more_head)
            main { (body) }
        }
    };
    page.into_string()
}

/// A title, and advice.
pub fn wording(reason: Reason) -> (&'static str, &'static str) {
    const NEW_LINK: &str = "Go back to where you got the link, and open it from there again.";
    match reason {
        Reason::Expired => ("This link or session has expired", NEW_LINK),
        Reason::Revoked => ("This link or session has been ended", NEW_LINK),
        Reason::Missing => {
            ("You are not signed in", "Open this page from your dashboard, or from the link that you were given.")
        }
        Reason::Malformed | Reason::UnknownKey | Reason::BadSignature | Reason::WrongIssuer | Reason::WrongType => (
            "This link or session is not valid",
            "If you copied a link, check that you have all of it. Otherwise, get a new one.",
        ),
        Reason::NotYetValid => ("This link is not valid yet", "Wait a moment, and reload the page."),
        Reason::WrongAudience
        | Reason::InsufficientScope
        | Reason::ClaimMismatch
        | Reason::NotShared
        | Reason::ModelNotAllowed => (
            "You do not have access to this page",
            "Check that you are using the right account, or ask its owner for access.",
        ),
        Reason::CrossOrigin => (
            "Another site sent this request",
            "It was stopped, and nothing has been changed. To go on, open this site directly.",
        ),
        Reason::RateLimited => ("Too many requests", "Wait a little, and then reload the page."),
        Reason::QuotaExceeded => (
            "Your allowance is used up",
            "It is renewed with the next day or month. For more, ask whoever runs this site.",
        ),
        Reason::NoRoute => (
            "There is no such workspace or port",
            "Check the address. The workspace may have been deleted, or the port may not be forwarded.",
        ),
        Reason::UpstreamDown => (
            "Nothing is listening here yet",
            "The workspace or its app may still be starting. If it is your app, check that it listens on this port, \
             and not only on localhost. This page tries again by itself.",
        ),
        Reason::Unavailable => ("Your access cannot be checked right now", "Wait a moment, and reload the page."),
        Reason::BadRequest => (
            "This request cannot be served",
            "Check the address, or go back and try again. If you opened a link, it may carry too many scopes or groups; \
             tell whoever gave it to you.",
        ),
        Reason::BadPath | Reason::TooLarge | Reason::NotMetered => {
            ("This request cannot be served", "Check the address, or go back and try again.")
        }
    }
}
