//! The core through its public API, on a virtual clock: objects opened from JSON, and requests in
//! the wire format. It is one binary, since each further one would be linked apart.

mod support;

mod cache;
mod config;
mod failures;
mod issuers;
mod keys;
mod limits;
mod minting;
mod path;
mod properties;
mod redaction;
mod sources;
mod time;
mod tokens;
