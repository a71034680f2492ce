//! The models that a key may call.

use super::fields::Mistake;
use crate::base::json::Json;
use std::borrow::Cow;

const END: char = '\n';

/// Names, and prefixes that end in `*`. Each is followed by [`END`], and there is at least one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Models(pub(super) Box<str>);

impl Models {
    /// Compares exactly, and so in one letter case.
    pub fn allows(&self, model: &str) -> bool {
        self.iter().any(|own| own.strip_suffix('*').map_or(own == model, |prefix| model.starts_with(prefix)))
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.split_terminator(END)
    }

    /// An empty array is a caller's missing value, and must not come to mean every model.
    pub(super) fn read(value: Json) -> Result<Self, Mistake> {
        let is_usable = |text: &Cow<str>| {
            let name = text.strip_suffix('*').unwrap_or(text);
            !text.is_empty() && text.trim() == text && !name.contains(|c: char| c == '*' || c.is_control())
        };
        let ended = |one: Json| Some(format!("{}{END}", one.string().filter(is_usable)?));
        let all: Option<String> = value.elements().into_iter().map(ended).collect();
        let problem = r#"models: list one or more names, or prefixes that end in *, as in ["small", "llama3*"]"#;
        let all = all.filter(|all| value.is_array() && !all.is_empty());
        all.map(|all| Self(all.into())).ok_or((value, problem.to_owned()))
    }
}
