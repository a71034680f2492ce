//! Keys, and which of them may vouch for a token.

#[cfg(feature = "aws-lc")]
mod aws_lc;
mod chain;
mod discovery;
mod jwk;
mod open_issuer;
mod pem;
mod public;
mod ring;
mod secret;
mod set;
mod slip;
mod tenant;
mod voucher;

pub use crate::http::freshness::{refresh_after, retry_after};
pub use crate::jwt::Algorithm;
#[cfg(feature = "aws-lc")]
pub use aws_lc::AwsLc;
pub use discovery::Provider;
pub use open_issuer::OpenIssuer;
pub use public::{Signatures, Verifier};
pub use ring::{GroupSpec, Keyring, KeyringSpec};
pub use secret::{FAST_HMAC, FastHmac, Secret, SecretForm, SecretText, new_secret_file};
pub use set::{KeySet, KeySetSpec, Loaded, Origin};
pub use tenant::is_template as is_for_many_tenants;
pub use voucher::Voucher;
