//! Which API a path belongs to.

use crate::http::{path, query};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dialect {
    Chat,
    Completions,
    Embeddings,
    Responses,
    Anthropic,
    /// Ollama's own chat and generate.
    Ollama,
    OllamaEmbeddings,
}

const ENDINGS: [(&str, &str, Dialect); 9] = [
    ("chat", "completions", Dialect::Chat),
    ("v1", "completions", Dialect::Completions),
    ("v1", "embeddings", Dialect::Embeddings),
    ("v1", "responses", Dialect::Responses),
    ("v1", "messages", Dialect::Anthropic),
    ("api", "chat", Dialect::Ollama),
    ("api", "generate", Dialect::Ollama),
    ("api", "embed", Dialect::OllamaEmbeddings),
    ("api", "embeddings", Dialect::OllamaEmbeddings),
];

/// The models that a URL names. Azure and gateways such as LiteLLM take them ahead of the body's.
pub fn models_in_url<'a>(path: &'a [u8], query: &'a [u8]) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let segments = move || path::segments(path).filter(|segment| !segment.is_empty()).map(path::decode);
    let precedes_model =
        |segment: &[u8]| [&b"deployments"[..], b"engines"].iter().any(|own| segment.eq_ignore_ascii_case(own));
    let in_path = segments().zip(segments().skip(1)).filter(move |(before, _)| precedes_model(before));
    in_path.map(|(_, model)| model).chain(query::values(query, "model"))
}

impl Dialect {
    /// `path` is still percent-encoded. One that an upstream could end or resolve elsewhere has no dialect.
    pub fn of_path(path: &[u8]) -> Option<Dialect> {
        let mut ending = [Default::default(), Default::default()];
        for segment in path.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty()) {
            let segment = path::decode(segment);
            // A `%` that is left would be decoded by a second proxy.
            let is_unclear = |byte: &u8| byte.is_ascii_control() || b"?#/;\\%".contains(byte);
            if matches!(&*segment, b"." | b"..") || segment.iter().any(is_unclear) {
                return None;
            }
            ending.swap(0, 1);
            ending[1] = segment;
        }
        let is = |at: usize, name: &str| ending[at].eq_ignore_ascii_case(name.as_bytes());
        ENDINGS.iter().find(|(parent, last, _)| is(0, parent) && is(1, last)).map(|&(.., dialect)| dialect)
    }

    pub(super) fn is_embeddings(self) -> bool {
        matches!(self, Self::Embeddings | Self::OllamaEmbeddings)
    }
}
