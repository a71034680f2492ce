//! The fields of a request that metering acts on, and why a body may be read in more ways than one.

use serde::{Deserialize, Serialize};

/// A body that an upstream could read differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flaw {
    NotOneObject,
    TooDeep,
    TooLarge,
    UnreadableName,
    UnreadableModel,
    Repeated(Field),
    OtherCase(Field),
    WrongType(Field),
}

/// Each field's name and type are written once, for its lookup and for its messages.
macro_rules! fields {
    ($($field:ident $name:literal $kind:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Field {
            $($field,)*
        }

        impl Field {
            pub(super) fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$field),)*
                    _ => None,
                }
            }
        }

        impl Flaw {
            /// The cause and the fix. It needs no escapes in JSON.
            pub fn message(self) -> &'static str {
                match self {
                    Self::NotOneObject => "the body is not exactly one JSON object; send strict JSON in UTF-8, with no byte order mark",
                    Self::TooDeep => "the body nests more than 128 deep; flatten it",
                    Self::TooLarge => "the body is over 32 MiB; send less",
                    Self::UnreadableName => "a field's name is over 256 bytes, or is not plain Unicode text; rename or remove it",
                    Self::UnreadableModel => "model has a control character or is not valid Unicode; send the model's plain name",
                    $(
                        Self::Repeated(Field::$field) => concat!("the body has ", $name, " twice; send it once"),
                        Self::OtherCase(Field::$field) => concat!("the body has ", $name, " in another letter case; write it in lower case"),
                        Self::WrongType(Field::$field) => concat!($name, " has the wrong type; send ", $kind, ", or leave it out"),
                    )*
                }
            }
        }
    };
}

fields! {
    Model "model" "a string",
    // Gateways try these models when the first one fails.
    Models "models" "an array",
    Fallbacks "fallbacks" "an array",
    Stream "stream" "true or false",
    StreamOptions "stream_options" "an object",
    IncludeUsage "include_usage" "true or false",
    Background "background" "true or false",
    N "n" "a number",
    BestOf "best_of" "a number",
    MaxTokens "max_tokens" "a number",
    MaxCompletionTokens "max_completion_tokens" "a number",
    MaxOutputTokens "max_output_tokens" "a number",
    MaxNewTokens "max_new_tokens" "a number",
    // llama.cpp's own, which override `n` and `max_tokens`.
    NCmpl "n_cmpl" "a number",
    NPredict "n_predict" "a number",
    // Ollama's own.
    Options "options" "an object",
    NumPredict "num_predict" "a number",
}

impl Field {
    /// The field whose object this one is a member of, unless that is the body.
    pub(super) fn parent(self) -> Option<Self> {
        match self {
            Self::IncludeUsage => Some(Self::StreamOptions),
            Self::NumPredict => Some(Self::Options),
            _ => None,
        }
    }

    /// The field that a server which ignores letter case takes `name` for.
    pub(super) fn named_in_any_case(name: &str) -> Option<Self> {
        if name.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
            return Self::named(name);
        }
        let fold = |letter: char| match letter {
            '\u{17F}' => 's',
            '\u{212A}' => 'k',
            '\u{130}' | '\u{131}' => 'i',
            _ => letter.to_ascii_lowercase(),
        };
        Self::named(&name.chars().map(fold).collect::<String>())
    }
}
