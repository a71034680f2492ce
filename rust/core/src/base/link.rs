//! How a spec refers to other objects: by their index among the links that come with it.

use crate::base::error::Result;
use std::sync::Arc;

/// Links among which there may be a `T`.
pub trait Linked<T> {
    fn linked(&self, index: usize) -> Result<Arc<T>>;
}
