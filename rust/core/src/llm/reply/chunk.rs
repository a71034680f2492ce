//! What the scanner finds in one JSON value of a reply, in any dialect's shape: usage, text and the end.

use crate::llm::scanner::{Text, Value, Visitor};
use crate::llm::{BYTES_PER_TOKEN, MAX_TOKENS};
use serde::{Deserialize, Serialize};

/// A field of usage.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Count {
    Prompt,
    Completion,
    Input,
    Output,
    /// Part of `Prompt` or of `Input`.
    Cached,
    /// Anthropic reports these two beside `Input`.
    CacheWrite,
    CacheRead,
}

pub type Counts = [Option<u32>; Count::CacheRead as usize + 1];

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Place {
    #[default]
    Root,
    Type,
    Done,
    Error,
    SequenceNumber,
    Choices,
    /// Anthropic's has usage, and Ollama's has text.
    Message,
    /// In the Responses API it has usage, and repeats the text. Ollama's is text.
    Response,
    Usage,
    InnerUsage,
    UsageDetails,
    Count(Count),
    /// Text, or what leads to it.
    Output,
    /// Some servers send the same text under both names.
    Reasoning,
    ReasoningContent,
    /// A tool's arguments, as a string or as JSON, all of which the model wrote.
    Arguments,
    Ignored,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Chunk {
    pub counts: Counts,
    /// It has a member that some dialect has.
    pub is_known: bool,
    pub ends_reply: bool,
    /// Ollama's last line, which leaves out the counts that are zero.
    pub is_done_line: bool,
    /// `usage` is an object in the root.
    pub has_usage: bool,
    /// `usage` is an object in `message` or `response`.
    pub has_inner_usage: bool,
    pub has_choice: bool,
    pub has_error: bool,
    pub sequence_number: Option<u64>,
    /// Its `type` or its `done` says that it is one of a stream's.
    is_event: bool,
    has_delta: bool,
    has_message: bool,
    is_audio: bool,
    text: u64,
    reasoning: u64,
    reasoning_content: u64,
}

impl Chunk {
    pub fn text_bytes(&self) -> u64 {
        self.text.saturating_add(self.reasoning.max(self.reasoning_content))
    }

    /// Whether it is one of a stream's, and so no whole reply. Some whole replies have a `delta` beside their `message`.
    pub fn is_partial(&self) -> bool {
        self.is_event || (self.has_delta && !self.has_message)
    }

    /// Whether it has more for the client than usage.
    pub fn has_news(&self) -> bool {
        self.has_choice || self.has_error || self.is_event || self.ends_reply || self.text_bytes() > 0
    }

    /// Counts a string, if its place is one of text.
    pub fn add_string(&mut self, place: Place, length: u64) {
        let sum = match place {
            Place::Output | Place::Response | Place::Arguments => &mut self.text,
            Place::Reasoning => &mut self.reasoning,
            Place::ReasoningContent => &mut self.reasoning_content,
            _ => return,
        };
        *sum = sum.saturating_add(length);
    }

    fn member_of_root(&mut self, name: &[u8]) -> Place {
        let place = match name {
            b"type" => return Place::Type,
            b"sequence_number" => return Place::SequenceNumber,
            b"choices" => Place::Choices,
            b"usage" => Place::Usage,
            b"message" => Place::Message,
            b"response" => Place::Response,
            b"done" => Place::Done,
            b"error" => Place::Error,
            b"prompt_eval_count" => Place::Count(Count::Prompt),
            b"eval_count" => Place::Count(Count::Completion),
            b"delta" if self.is_audio => Place::Ignored,
            b"delta" | b"content" | b"content_block" | b"output" | b"thinking" => Place::Output,
            // These may be long, and come before any other member: vectors, and events that repeat their deltas.
            b"data" | b"embedding" | b"embeddings" => Place::Ignored,
            b"item" | b"item_id" | b"content_index" | b"arguments" => Place::Ignored,
            _ => return Place::Ignored,
        };
        self.is_known = true;
        place
    }

    fn set_type(&mut self, name: &[u8]) {
        let families: [&[u8]; 5] = [b"response.", b"message_", b"content_block_", b"ping", b"keepalive"];
        self.is_event |= families.iter().any(|family| name.starts_with(family));
        self.ends_reply |=
            matches!(name, b"message_stop" | b"response.completed" | b"response.incomplete" | b"response.failed");
        self.has_error |= name == b"error";
        self.is_audio = name == b"response.audio.delta";
        self.is_known |= self.is_event || self.has_error;
    }
}

fn member_of_usage(name: &[u8]) -> Place {
    match name {
        b"prompt_tokens" => Place::Count(Count::Prompt),
        b"completion_tokens" => Place::Count(Count::Completion),
        b"input_tokens" => Place::Count(Count::Input),
        b"output_tokens" => Place::Count(Count::Output),
        b"cache_creation_input_tokens" => Place::Count(Count::CacheWrite),
        b"cache_read_input_tokens" => Place::Count(Count::CacheRead),
        b"prompt_tokens_details" | b"input_tokens_details" => Place::UsageDetails,
        _ => Place::Ignored,
    }
}

fn member_of_output(name: &[u8]) -> Place {
    match name {
        b"delta" | b"message" | b"tool_calls" | b"function" | b"function_call" | b"custom" | b"audio" => Place::Output,
        b"content" | b"text" | b"thinking" | b"summary" | b"refusal" | b"transcript" => Place::Output,
        b"reasoning" => Place::Reasoning,
        b"reasoning_content" => Place::ReasoningContent,
        b"arguments" | b"input" | b"partial_json" => Place::Arguments,
        _ => Place::Ignored,
    }
}

impl Visitor for Chunk {
    type Place = Place;

    #[inline]
    fn member(&mut self, object: Place, name: Text) -> Place {
        let decoded = name.decoded.unwrap_or_default();
        match object {
            Place::Root => self.member_of_root(decoded),
            Place::Message | Place::Response if decoded == b"usage" => Place::InnerUsage,
            Place::Usage | Place::InnerUsage => member_of_usage(decoded),
            Place::UsageDetails if decoded == b"cached_tokens" => Place::Count(Count::Cached),
            Place::Message | Place::Output => {
                self.has_delta |= decoded == b"delta";
                self.has_message |= decoded == b"message";
                member_of_output(decoded)
            }
            Place::Arguments => {
                self.add_string(object, name.length);
                object
            }
            _ => Place::Ignored,
        }
    }

    fn element(&mut self, array: Place) -> Place {
        self.has_choice |= array == Place::Choices;
        match array {
            Place::Choices | Place::Output => Place::Output,
            Place::Arguments => array,
            _ => Place::Ignored,
        }
    }

    fn wants_text(place: Place) -> bool {
        place == Place::Type
    }

    #[inline]
    fn value(&mut self, place: Place, value: Value, _: usize) {
        match (place, value) {
            (Place::Ignored, _) | (_, Value::Null) => {}
            (Place::Error, _) => self.has_error = true,
            (Place::Type, Value::String(text)) => self.set_type(text.decoded.unwrap_or_default()),
            (Place::Done, Value::Bool(true)) => (self.ends_reply, self.is_done_line) = (true, true),
            (Place::Done, Value::Bool(false)) => self.is_event = true,
            (Place::Usage, Value::Object) => self.has_usage = true,
            (Place::InnerUsage, Value::Object) => self.has_inner_usage = true,
            (Place::SequenceNumber, Value::Number(number)) => self.sequence_number = Some(number.get() as u64),
            (Place::Count(count), Value::Number(number)) if number.get() >= 0.0 => {
                self.counts[count as usize] = Some(number.get().min(MAX_TOKENS as f64) as u32);
            }
            (Place::Arguments, Value::Number(_) | Value::Bool(_)) => self.add_string(place, BYTES_PER_TOKEN),
            (_, Value::String(text)) => self.add_string(place, text.length),
            _ => {}
        }
    }
}
