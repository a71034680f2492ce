//! `limit_headers`: which draft's `RateLimit` headers a reply gets.

use crate::base::error::{Error, Result};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum HeaderStyle {
    #[default]
    Off = 0,
    Draft6 = 6,
    Draft10 = 10,
}

impl HeaderStyle {
    pub fn named(name: Option<&str>) -> Result<Self> {
        match name {
            None | Some("draft-6") => Ok(Self::Draft6),
            Some("draft-10") => Ok(Self::Draft10),
            Some("off") => Ok(Self::Off),
            Some(other) => Err(Error::option("limit_headers", other, "use draft-6, draft-10 or off")),
        }
    }

    pub fn numbered(number: u8) -> Option<Self> {
        [Self::Off, Self::Draft6, Self::Draft10].into_iter().find(|&style| style as u8 == number)
    }
}
