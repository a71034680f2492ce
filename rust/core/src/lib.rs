//! Every decision Tidepool makes. There is no I/O, clock or randomness here: time and random bytes
//! are arguments, and what has to be fetched comes back as a [`gate::Need`].
//!
//! To follow a request, start at [`abi::Object::ask`], and go on to [`gate::Auth::judge`].
//! Each module imports only from those below it in this file, and a test holds them to that.

#![forbid(unsafe_code)]

pub mod abi;

pub mod gate;

pub mod store;

pub mod route;

pub mod credential;

pub mod limit;

pub mod llm;

pub mod http;

pub mod base;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
