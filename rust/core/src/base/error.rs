//! Mistakes in configs, files and API calls. Refused requests are in `http::refusal`.

use serde::Serialize;
use std::fmt;

pub type Result<T> = std::result::Result<T, Error>;

/// What is wrong and how to fix it, with the status that the API answers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Error {
    pub status: u16,
    pub code: &'static str,
    pub message: String,
    /// The config option at fault and its argument, from which the host finds the line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<Box<(&'static str, String)>>,
}

impl Error {
    pub fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), at: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(400, "bad_request", message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(503, "unavailable", message)
    }

    /// A mistake in one config option.
    pub fn option(option: &'static str, argument: &str, problem: impl fmt::Display) -> Self {
        let subject = format!("{option} {argument}");
        Self {
            at: Some(Box::new((option, argument.to_owned()))),
            ..Self::invalid(format!("{}: {problem}", subject.trim_end()))
        }
    }

    /// A mistake in one field of an API body.
    pub fn field(field: &str, problem: impl fmt::Display) -> Self {
        Self::invalid(format!("{field}: {problem}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
