//! The route table: which name a request is for, and where that name may lead.

mod addresses;
mod audiences;
mod batch;
mod block;
mod bounds;
mod change;
mod entries;
mod fence;
mod gateway;
mod holds;
mod import;
mod nat;
mod public_url;
mod reconcile;
mod record;
mod router;
mod rules;
mod source;
mod table;
mod traffic;

pub use crate::names::{Upstream, host_name, request_host};
pub use crate::pattern::{Pattern, PatternSpec};
pub use batch::SplitRequest;
pub use block::PortRange;
pub use change::{Change, ChangeRequest};
pub use fence::{AllowList, Fence};
pub use gateway::GatewayRequest;
pub use import::read_route_file;
pub use nat::{Forwarding, ForwardingSpec, NatRequest, Step};
pub use public_url::PublicUrl;
pub(crate) use record::are_different_routes;
pub use router::{Router, RouterSpec};
pub use source::{ContainerRequest, FileRequest, Offers};
pub(crate) use table::is_route_or_hold;
pub use table::{Query, Routes};
pub use traffic::Tally;
