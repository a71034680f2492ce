//! The integers that hosts hold. None is zero, and none is used twice.

use crossbeam_utils::sync::ShardedLock;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};
use tidepool_core::abi::Object;

static NEXT: AtomicU64 = AtomicU64::new(1);
/// Each thread reads through a lock of its own, so requests share no cache line here.
static OBJECTS: LazyLock<ShardedLock<BTreeMap<u64, Object>>> = LazyLock::new(ShardedLock::default);
static REPLIES: Mutex<BTreeMap<u64, Vec<u8>>> = Mutex::new(BTreeMap::new());

pub fn open(object: Object) -> u64 {
    let handle = NEXT.fetch_add(1, Ordering::Relaxed);
    OBJECTS.write().unwrap_or_else(PoisonError::into_inner).insert(handle, object);
    handle
}

pub fn close(handle: u64) -> bool {
    // Dropped after the lock is released, since freeing a large object takes a while.
    let object = OBJECTS.write().unwrap_or_else(PoisonError::into_inner).remove(&handle);
    object.is_some() || take_reply(handle).is_some()
}

pub fn with<T>(handle: u64, call: impl FnOnce(&Object) -> T) -> Option<T> {
    OBJECTS.read().unwrap_or_else(PoisonError::into_inner).get(&handle).map(call)
}

pub fn keep_reply(reply: Vec<u8>) -> u64 {
    let handle = NEXT.fetch_add(1, Ordering::Relaxed);
    REPLIES.lock().unwrap_or_else(PoisonError::into_inner).insert(handle, reply);
    handle
}

pub fn take_reply(handle: u64) -> Option<Vec<u8>> {
    REPLIES.lock().unwrap_or_else(PoisonError::into_inner).remove(&handle)
}
