//! Edits to a request or its reply, which the core decides and the host makes.

pub mod caching;
pub mod forgery;
pub mod framing;
pub mod prefix;
pub mod rate_limit;
mod reply;

pub use reply::Reply;

use super::{Request, header};
use smallvec::SmallVec;

/// A header's name or value. Most need no allocation.
pub type Text = SmallVec<[u8; 32]>;

pub enum Edit {
    Remove(Text),
    /// `Remove` for a header that holds a credential, which a later gate may look for too.
    Take(Text),
    Set(Text, Text),
    Add(Text, Text),
    Query(Vec<u8>),
    /// The query from before any rewrite, which error routes get.
    OriginalQuery(Vec<u8>),
    /// The subprotocol to name when the WebSocket opens, unless the upstream names one.
    Subprotocol(Vec<u8>),
}

/// In the order in which they are to be made.
#[derive(Default)]
pub struct Edits(pub Vec<Edit>);

impl Edits {
    pub fn push(&mut self, edit: Edit) {
        self.0.push(edit);
    }

    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        self.push(Edit::Remove(Text::from_slice(name.as_ref())));
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.push(Edit::Set(Text::from_slice(name.as_bytes()), Text::from_slice(value.as_bytes())));
    }

    pub fn add(&mut self, name: impl AsRef<[u8]>, value: &[u8]) {
        self.push(Edit::Add(Text::from_slice(name.as_ref()), Text::from_slice(value)));
    }

    /// Replaces all of a header's values.
    pub fn replace<'v>(&mut self, name: &str, values: impl IntoIterator<Item = &'v [u8]>) {
        self.remove(name);
        values.into_iter().for_each(|value| self.add(name, value));
    }

    /// Takes a header's credentials, and leaves it the `kept` values.
    pub fn take(&mut self, name: &str, kept: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        self.push(Edit::Take(Text::from_slice(name.as_bytes())));
        kept.into_iter().for_each(|value| self.add(name, value.as_ref()));
    }

    /// Takes credentials out of a list header; its other entries stay byte for byte.
    pub fn take_entries(&mut self, name: &str, separator: u8, request: &Request, unwanted: impl Fn(&[u8]) -> bool) {
        let has_any = |value: &[u8]| header::split(value, separator).any(|entry| unwanted(entry.trim_ascii()));
        if request.header_values(name).any(has_any) {
            let rest = request.header_values(name).map(|value| header::without(value, separator, &unwanted));
            self.take(name, rest.filter(|kept| !kept.is_empty()));
        }
    }
}
