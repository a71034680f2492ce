//! A gate is one directive's compiled policy. A request goes in, and a verdict comes out.

mod admin;
mod arguments;
mod auth;
mod cache;
mod charges;
mod claim_options;
mod credential;
mod meter;
mod policy;
mod public;
mod scope_map;
mod scrub;
mod shared_origin;
mod spec;
mod stop;
mod strays;
mod unrevoked;
mod valid;

pub use crate::description::Description;
pub use crate::http::header::ENCODED_SUBPROTOCOL;
pub use auth::Auth;
pub use meter::Meter;
pub use policy::Policy;
pub use scrub::{Scrub, ScrubSpec};
pub use spec::{AuthSpec, MeterSpec, PolicySpec};
pub use stop::Need;
pub use unrevoked::Admitters;
