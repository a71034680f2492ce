//! Every decision Tidepool makes: credentials, keys, tokens, audiences, scopes, origins, limits
//! and routes.
//!
//! There is no I/O, clock or randomness here. Time and random bytes are arguments, and what has
//! to be fetched comes back as a [`gate::Need`]. Hosts reach it all through [`object::Object`].

#![forbid(unsafe_code)]

pub mod api_key;
pub mod digest;
pub mod edge;
pub mod error;
pub mod gate;
mod graphql;
pub mod http;
pub mod identity;
pub mod keys;
pub mod limit;
pub mod object;
mod recent;
pub mod record;
pub mod redact;
pub mod refusal;
pub mod revocation;
pub mod route;
pub mod session;
pub mod template;
pub mod text;
pub mod time;
pub mod token;
pub mod wire;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A panic refuses its own request; it must not refuse every later one as well.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
