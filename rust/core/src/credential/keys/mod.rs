//! Keys, and which of them may vouch for a token.

#[cfg(feature = "aws-lc")]
mod aws_lc;
mod chain;
mod discovery;
mod fingerprint;
mod jwk;
mod not_a_secret;
mod open_issuer;
mod pem;
mod public;
mod ring;
mod secret;
mod set;
mod tenant;

use crate::credential::jwt::Algorithm;
#[cfg(feature = "aws-lc")]
pub use aws_lc::AwsLc;
pub use discovery::Provider;
pub use fingerprint::SignedBy;
pub use open_issuer::OpenIssuer;
pub use public::{Signatures, Verifier};
pub use ring::{GroupSpec, Keyring, KeyringSpec};
pub use secret::{Secret, SecretForm, SecretText, new_secret_file};
pub use set::{KeySet, KeySetKind, KeySetSpec, Loaded};
pub use tenant::is_template as is_for_many_tenants;
pub use tenant::is_template as is_tenant_template;
