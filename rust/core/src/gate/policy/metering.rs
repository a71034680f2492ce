//! The `meter` option.

use super::PolicySpec;
use crate::base::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Metering {
    Off,
    Requests,
    Llm { is_passive: bool },
}

impl Metering {
    pub(super) fn read(spec: &PolicySpec) -> Result<Self> {
        let metering = match (spec.meter.as_deref(), spec.meter_passive) {
            (None, false) => Self::Off,
            (Some("requests"), false) => Self::Requests,
            (Some("llm"), is_passive) => Self::Llm { is_passive },
            (kind, _) => {
                let advice = "write meter requests, meter llm or meter llm passive";
                return Err(Error::option("meter", kind.unwrap_or_default(), advice));
            }
        };
        for (option, lines) in [("limit", &spec.limits), ("quota", &spec.quotas)] {
            if let Some(line) = lines.iter().find(|line| line.tokens && !metering.reads_calls()) {
                return Err(Error::option(option, &line.name, "tokens needs meter llm; add that line to the block"));
            }
        }
        Ok(metering)
    }

    pub fn reads_calls(self) -> bool {
        matches!(self, Self::Llm { .. })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "",
            Self::Requests => "requests",
            Self::Llm { .. } => "llm",
        }
    }
}
