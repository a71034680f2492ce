//! Every decision Tidepool makes: credentials, keys, tokens, audiences, scopes, origins, limits,
//! routes and their replication.
//!
//! There is no I/O, clock or randomness here. Time and random bytes are arguments, and what has
//! to be fetched comes back as a [`gate::Need`]. Hosts reach it all through [`object::Object`].
//!
//! The modules stand in layers, lowest first. Each imports only from the layers above it in this
//! file, and a test holds them to that.

#![forbid(unsafe_code)]

pub mod credential_text;
pub mod digest;
pub mod error;
pub mod json;
mod recent;
pub mod refusal;
pub mod time;
mod user;

mod jwt;
pub mod link;
mod quota;
pub mod record;
pub mod text;

pub mod http;
pub mod revocation;

mod graphql;
pub mod keys;
mod names;
pub mod redact;
pub mod template;
pub mod wire;

pub mod api_key;
mod edits;
pub mod limit;
mod pattern;
pub mod token;

pub mod identity;

pub mod session;

mod description;

pub mod route;

pub mod edge;
pub mod replication;

pub mod gate;
mod page;

pub mod object;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A panic refuses its own request; it must not refuse every later one as well.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
