//! Tokens, API keys and sessions: whether one is genuine, whom it stands for, and what has ended it.

pub mod api_key;
pub mod caller;
pub mod grant;
pub mod identity;
pub mod in_text;
pub mod jwt;
pub mod keys;
pub mod own_amounts;
pub mod redact;
pub mod revocation;
pub mod session;
pub mod sign_in;
pub mod token;
pub mod user;
pub mod who;
