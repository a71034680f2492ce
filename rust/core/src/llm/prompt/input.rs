//! Estimates a request's input. Whatever is not known to be a setting or a medium counts as text.

use crate::llm::scanner::{Text, Value};
use crate::llm::{BYTES_PER_TOKEN, estimate};
use serde::{Deserialize, Serialize};

/// The estimate for an image, a sound or a file, of any size.
pub const MEDIA_TOKENS: u64 = 1000;

/// The rest of a role or a setting counts as text. Templates print roles, so it may be a prompt in disguise.
const FREE_LABEL_BYTES: u64 = 12;
/// Servers take only the types that they know.
const FREE_TYPE_BYTES: u64 = 64;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Place {
    /// `prompt`, which in completions may be a list of them.
    Prompts,
    OnePrompt,
    /// Messages and their parts: strings count, and the names of members do not.
    Content,
    /// JSON that the model reads as it is, such as a schema: names count too.
    Verbatim,
    /// A role, a type or a setting.
    Label,
    Media,
    /// Anthropic's `source`, whose `type` says whether its `data` is text.
    Source,
    SourceType,
    /// Of a part or an item.
    Type,
    /// Text or a medium, as the `type` before or after it says.
    Data,
    Ignored,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Input {
    bytes: u64,
    prompts: u64,
    /// Of the current object.
    data_bytes: u64,
    data_is_media: bool,
}

impl Input {
    pub fn tokens(&self) -> u64 {
        estimate(self.bytes).max(1)
    }

    pub fn prompts(&self) -> u64 {
        self.prompts.max(1)
    }

    pub fn member_of_body(name: &[u8]) -> Place {
        match name {
            b"prompt" => Place::Prompts,
            b"messages" | b"input" | b"system" | b"instructions" | b"suffix" | b"template" => Place::Content,
            b"images" | b"prompt_embeds" => Place::Media,
            b"metadata" => Place::Ignored,
            _ => Place::Label,
        }
    }

    pub fn member(&mut self, object: Place, name: Text) -> Place {
        match (object, name.decoded.unwrap_or_default()) {
            (Place::Ignored | Place::Media, _) => Place::Ignored,
            (Place::Verbatim | Place::Label | Place::Type | Place::SourceType | Place::Data, _) => {
                self.add(name.length);
                Place::Verbatim
            }
            (Place::Source, b"type") => Place::SourceType,
            (Place::Source, b"data" | b"url" | b"file_id") => Place::Data,
            (_, b"source") => Place::Source,
            (_, b"type") => Place::Type,
            (_, b"result") => Place::Data,
            (_, b"role" | b"media_type" | b"detail" | b"status") => Place::Label,
            (_, b"id" | b"call_id" | b"tool_call_id" | b"tool_use_id") => Place::Label,
            (_, b"cache_control") => Place::Ignored,
            (_, b"input" | b"arguments" | b"tools") => Place::Verbatim,
            (_, b"image_url" | b"images" | b"image_embeds" | b"video_url") => Place::Media,
            (_, b"input_audio" | b"audio" | b"audio_url") => Place::Media,
            (_, b"file" | b"file_data" | b"file_id" | b"file_url") => Place::Media,
            _ => Place::Content,
        }
    }

    pub fn element(array: Place) -> Place {
        match array {
            Place::Prompts => Place::OnePrompt,
            Place::OnePrompt | Place::Content | Place::Source => Place::Content,
            Place::Media | Place::Ignored => array,
            Place::Verbatim | Place::Label | Place::Type | Place::SourceType | Place::Data => Place::Verbatim,
        }
    }

    pub fn value(&mut self, place: Place, value: Value) {
        // A list of numbers is one prompt, in tokens.
        if place == Place::OnePrompt && !matches!(value, Value::Number(_)) {
            self.prompts = self.prompts.saturating_add(1);
        }
        match (place, value) {
            (Place::Ignored, _) => {}
            (Place::Media, Value::String(_) | Value::Object) => self.add(MEDIA_TOKENS * BYTES_PER_TOKEN),
            (Place::SourceType, Value::String(text)) => {
                self.data_is_media = matches!(text.decoded, Some(b"base64" | b"url" | b"file"));
            }
            (Place::Data, Value::String(text)) => self.data_bytes = self.data_bytes.saturating_add(text.length),
            (Place::Label, Value::String(text)) => self.add(text.length.saturating_sub(FREE_LABEL_BYTES)),
            (Place::Type, Value::String(text)) => {
                self.add(text.length.saturating_sub(FREE_TYPE_BYTES));
                self.data_is_media = text.decoded == Some(b"image_generation_call");
            }
            (Place::Label, _) => {}
            // The type of an object within says nothing about the data before it.
            (_, Value::Object) => self.add_data(false),
            (_, Value::String(text)) => self.add(text.length),
            (_, Value::Number(_)) | (Place::Verbatim, Value::Bool(_)) => self.add(BYTES_PER_TOKEN),
            _ => {}
        }
    }

    pub fn close(&mut self, place: Place) {
        if matches!(place, Place::Source | Place::Content | Place::OnePrompt | Place::Prompts) {
            self.add_data(self.data_is_media);
        }
    }

    fn add_data(&mut self, is_media: bool) {
        self.add(if is_media { MEDIA_TOKENS * BYTES_PER_TOKEN } else { self.data_bytes });
        (self.data_bytes, self.data_is_media) = (0, false);
    }

    fn add(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
    }
}
