//! A gate is one directive's compiled policy. An [`Arrival`] goes in, and a verdict comes out.
//!
//! | Directive | Gate |
//! | --- | --- |
//! | `tidepool_login` | [`Login`] |
//! | `tidepool_route` | [`Router`] |
//! | `tidepool_auth` | [`Auth`] |
//! | `tidepool_limit` | [`Limits`] |
//! | `tidepool_proxy` | [`Scrub`] |

mod arrival;
pub mod auth;
mod charges;
mod description;
mod edge;
mod limits;
pub mod login;
mod metered_reply;
mod need;
mod policy;
mod router;
mod scrub;
mod source;
mod strays;

pub use arrival::{Arrival, Earlier, StoredSignIn, Supplied};
pub use auth::Auth;
pub use charges::Charges;
pub use description::Description;
pub use edge::{Edge, EdgeSpec, Settings};
pub use limits::Limits;
pub use login::{Login, LoginGateSpec};
pub use metered_reply::{ReplyEvent, ReplyStep};
pub use need::{Need, PromptNeed, SessionQuestion};
pub use policy::{AuthSpec, LimitsSpec, Policy, PolicySpec};
pub use router::{Match, Router, RouterSpec, Routing};
pub use scrub::{Scrub, ScrubSpec, Scrubbed};
