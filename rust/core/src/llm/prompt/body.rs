//! What the scanner finds in a request's body: the fields that metering acts on, and the input.

use super::input::{self, Input};
use super::{Field, Flaw, Splice};
use crate::llm::scanner::{MAX_TOKEN_BYTES, Text, Value, Visitor};
use crate::llm::{Dialect, MAX_TOKENS};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Place {
    #[default]
    Root,
    Field(Field),
    Input(input::Place),
}

/// What stands where `stream_options.include_usage` belongs. Each offset is just after what it names.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum UsageOption {
    #[default]
    Nothing,
    NoOptions {
        brace: usize,
    },
    NullOptions {
        end: usize,
    },
    EmptyOptions {
        brace: usize,
    },
    OtherOptions {
        brace: usize,
    },
    Null {
        end: usize,
    },
    False {
        end: usize,
    },
    True,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Body {
    pub dialect: Option<Dialect>,
    pub flaw: Option<Flaw>,
    pub model: Option<String>,
    pub names_other_models: bool,
    pub is_background: bool,
    pub input: Input,
    /// A bit for each [`Field`].
    seen: u32,
    stream: Option<bool>,
    usage_option: UsageOption,
    choices: u64,
    largest_limit: u64,
    /// One of the limits is the dialect's own, so an upstream will not ignore them all.
    has_own_limit: bool,
    /// One of them is 0 or negative, which some servers take for no limit.
    has_lifted_limit: bool,
}

impl Body {
    pub fn new(dialect: Option<Dialect>) -> Self {
        Self { dialect, ..Self::default() }
    }

    /// The first flaw is the one that is reported.
    pub fn note(&mut self, flaw: Flaw) {
        self.flaw.get_or_insert(flaw);
    }

    pub fn is_stream(&self) -> bool {
        let by_default = self.dialect == Some(Dialect::Ollama);
        self.stream.unwrap_or(by_default) && !self.dialect.is_some_and(Dialect::is_embeddings)
    }

    pub fn largest_output(&self) -> Option<u64> {
        if self.dialect.is_some_and(Dialect::is_embeddings) {
            return Some(0);
        }
        let replies = self.choices.max(1).saturating_mul(self.input.prompts());
        let is_bounded = self.has_own_limit && !self.has_lifted_limit && self.flaw.is_none();
        is_bounded.then_some(self.largest_limit.saturating_mul(replies).min(MAX_TOKENS))
    }

    pub fn splice(&self) -> Option<Splice> {
        let reports_only_if_asked = matches!(self.dialect, Some(Dialect::Chat | Dialect::Completions));
        if !reports_only_if_asked || !self.is_stream() || self.flaw.is_some() {
            return None;
        }
        let (end, old, insert) = match self.usage_option {
            UsageOption::Nothing | UsageOption::True => return None,
            // The body has `stream`, so a member follows the comma.
            UsageOption::NoOptions { brace } => (brace, "", r#""stream_options":{"include_usage":true},"#),
            UsageOption::NullOptions { end } => (end, "null", r#"{"include_usage":true}"#),
            UsageOption::EmptyOptions { brace } => (brace, "", r#""include_usage":true"#),
            UsageOption::OtherOptions { brace } => (brace, "", r#""include_usage":true,"#),
            UsageOption::Null { end } => (end, "null", "true"),
            UsageOption::False { end } => (end, "false", "true"),
        };
        Some(Splice { at: end.saturating_sub(old.len()), remove: old.len(), insert })
    }

    /// The field that `name` is in the object of `parent`, if metering acts on it.
    fn field(&mut self, parent: Option<Field>, name: Text) -> Option<Field> {
        let Some(name) = plain_text(name) else {
            self.note(Flaw::UnreadableName);
            return None;
        };
        let field = Field::named_in_any_case(name).filter(|field| field.parent() == parent)?;
        if field == Field::Options && !matches!(self.dialect, None | Some(Dialect::Ollama)) {
            return None;
        }
        if Field::named(name).is_none() {
            self.note(Flaw::OtherCase(field));
        }
        let bit = 1 << field as u32;
        if self.seen & bit != 0 {
            self.note(Flaw::Repeated(field));
        }
        self.seen |= bit;
        Some(field)
    }

    fn set(&mut self, field: Field, value: Value, end: usize) {
        use Field::*;
        match (field, value) {
            (StreamOptions, Value::Null) => self.usage_option = UsageOption::NullOptions { end },
            (StreamOptions, Value::Object) => self.usage_option = UsageOption::EmptyOptions { brace: end },
            (IncludeUsage, Value::Null) => self.usage_option = UsageOption::Null { end },
            (IncludeUsage, Value::Bool(false)) => self.usage_option = UsageOption::False { end },
            (IncludeUsage, Value::Bool(true)) => self.usage_option = UsageOption::True,
            (Model, Value::String(text)) if text.length <= MAX_TOKEN_BYTES as u64 => match plain_text(text) {
                Some(model) => self.model = Some(model.to_owned()),
                None => self.note(Flaw::UnreadableModel),
            },
            (_, Value::Null) | (Model, _) | (Options, Value::Object) | (Models | Fallbacks, Value::Array) => {}
            (Models | Fallbacks, _) => self.names_other_models = true,
            (Stream, Value::Bool(stream)) => self.stream = Some(stream),
            (Background, Value::Bool(background)) => self.is_background = background,
            (N | BestOf | NCmpl, Value::Number(number)) => {
                // A negative number may wrap round to a large one.
                self.has_lifted_limit |= number.get() < 0.0;
                self.choices = self.choices.max(number.get().ceil() as u64);
            }
            (
                MaxTokens | MaxCompletionTokens | MaxOutputTokens | MaxNewTokens | NPredict | NumPredict,
                Value::Number(number),
            ) => {
                self.has_own_limit |= is_own_limit(self.dialect, field);
                self.has_lifted_limit |= number.get() < 1.0;
                self.largest_limit = self.largest_limit.max(number.get().ceil() as u64);
            }
            _ => self.note(Flaw::WrongType(field)),
        }
    }
}

fn is_own_limit(dialect: Option<Dialect>, limit: Field) -> bool {
    matches!(
        (dialect, limit),
        (None, _)
            | (Some(Dialect::Chat), Field::MaxTokens | Field::MaxCompletionTokens)
            | (Some(Dialect::Completions | Dialect::Anthropic), Field::MaxTokens)
            | (Some(Dialect::Responses), Field::MaxOutputTokens)
            | (Some(Dialect::Ollama), Field::NumPredict)
    )
}

/// Servers differ on the rest: they replace what is not Unicode, drop it, or stop at a NUL.
fn plain_text(text: Text<'_>) -> Option<&str> {
    str::from_utf8(text.decoded?).ok().filter(|text| !text.contains(char::is_control))
}

impl Visitor for Body {
    type Place = Place;

    fn member(&mut self, object: Place, name: Text) -> Place {
        match object {
            Place::Root => match self.field(None, name) {
                Some(field) => Place::Field(field),
                None => Place::Input(Input::member_of_body(name.decoded.unwrap_or_default())),
            },
            Place::Field(parent @ (Field::StreamOptions | Field::Options)) => {
                if let (Field::StreamOptions, UsageOption::EmptyOptions { brace }) = (parent, self.usage_option) {
                    self.usage_option = UsageOption::OtherOptions { brace };
                }
                self.field(Some(parent), name).map_or(Place::Input(input::Place::Ignored), Place::Field)
            }
            Place::Field(_) => Place::Input(input::Place::Ignored),
            Place::Input(object) => Place::Input(self.input.member(object, name)),
        }
    }

    fn element(&mut self, array: Place) -> Place {
        self.names_other_models |= matches!(array, Place::Field(Field::Models | Field::Fallbacks));
        match array {
            Place::Input(array) => Place::Input(Input::element(array)),
            _ => Place::Input(input::Place::Ignored),
        }
    }

    fn wants_text(place: Place) -> bool {
        matches!(place, Place::Field(Field::Model) | Place::Input(input::Place::Type | input::Place::SourceType))
    }

    fn value(&mut self, place: Place, value: Value, end: usize) {
        match (place, value) {
            (Place::Root, Value::Object) => self.usage_option = UsageOption::NoOptions { brace: end },
            (Place::Root, _) => self.note(Flaw::NotOneObject),
            (Place::Field(field), _) => self.set(field, value, end),
            (Place::Input(place), _) => self.input.value(place, value),
        }
    }

    fn close(&mut self, place: Place) {
        if let Place::Input(place) = place {
            self.input.close(place);
        }
    }
}
