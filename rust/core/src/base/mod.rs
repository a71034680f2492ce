//! What every other module builds on.

pub mod digest;
pub mod error;
pub mod json;
pub mod link;
pub mod record;
pub mod text;
pub mod time;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic refuses its own request; it must not refuse every later one as well.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
