//! The same calls go to the native core and to the shipped `.wasm`. [`pair::Pair`] compares every
//! reply; the tests add only that their input reached the answers that it was meant to.

mod pair;
#[path = "../../../../rust/core/tests/core/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the core's own tests use the rest")]
mod support;
mod wasm;

mod commands;
mod deployment;
mod requests;
