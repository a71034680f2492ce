//! Whom usage is recorded for, and who can have an amount of their own: `user:ID` or `key:NAME`.

use crate::base::error::{Error, Result};
use std::fmt;

const MAX_BYTES: usize = 320;
const ADMIN: &str = "admin";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CallerName<'a> {
    User(&'a str),
    Key(&'a str),
    /// Whoever has the `admin_token`.
    Admin,
}

impl<'a> CallerName<'a> {
    /// As it is written, with no checks.
    pub fn read(text: &'a str) -> Option<Self> {
        match text.split_once(':') {
            Some(("user", id)) => Some(Self::User(id)),
            Some(("key", name)) => Some(Self::Key(name)),
            _ => (text == ADMIN).then_some(Self::Admin),
        }
    }

    /// For the API's `field`.
    pub fn parse(field: &str, text: &'a str) -> Result<Self> {
        let is_usable = |name: &str| !name.is_empty() && name.trim() == name && !name.contains(char::is_control);
        match Self::read(text) {
            _ if text.len() > MAX_BYTES => Err(Error::field(field, format!("it is over {MAX_BYTES} bytes"))),
            Some(caller @ (Self::User(name) | Self::Key(name))) if is_usable(name) => Ok(caller),
            Some(Self::Admin) => Ok(Self::Admin),
            _ => Err(Error::field(field, format!("{text:?} names no caller; write user:ID or key:NAME"))),
        }
    }
}

impl fmt::Display for CallerName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(id) => write!(f, "user:{id}"),
            Self::Key(name) => write!(f, "key:{name}"),
            Self::Admin => f.write_str(ADMIN),
        }
    }
}
