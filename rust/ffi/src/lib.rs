//! The C ABI, and all of Tidepool's unsafe code. Its rules are stated once, in the header's
//! preamble (`cbindgen.toml`).

mod handles;
#[cfg(target_family = "wasm")]
mod wasm;

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use tidepool_core::abi::{self, Command, Links, Object};
use tidepool_core::base::error::{Error, Result};
use tidepool_core::base::time::Time;

#[cfg(not(target_family = "wasm"))]
use tidepool_core::credential::keys::AwsLc as Arithmetic;
#[cfg(target_family = "wasm")]
use wasm::HostArithmetic as Arithmetic;

/// Raised only by a change that would break a host.
pub const ABI_VERSION: u32 = 1;

/// The handle is not open.
pub const ERROR_HANDLE: i64 = -1;
/// A pointer is null, the reply buffer is too small to use, or a message is not in the wire format.
pub const ERROR_ARGUMENT: i64 = -2;
/// A bug in the library. Refuse the request.
pub const ERROR_PANIC: i64 = -3;

/// The smallest reply buffer: it must have room for a handle.
pub const MIN_REPLY: u32 = 8;

const LONGEST_QUICK_MESSAGE: usize = 16 << 10;

#[unsafe(no_mangle)]
pub extern "C" fn tidepool_abi_version() -> u32 {
    ABI_VERSION
}

/// Opens the object that the JSON `spec` describes. The reply is `{"ok":HANDLE}` or `{"error":…}`.
///
/// # Safety
/// Each pointer must be valid for its length.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tidepool_open(
    links: *const u64,
    link_count: usize,
    spec: *const u8,
    spec_length: usize,
    reply: *mut u8,
    capacity: usize,
) -> i64 {
    // SAFETY: the caller's promise.
    let (links, spec, reply) = unsafe { (borrow(links, link_count), borrow(spec, spec_length), room(reply, capacity)) };
    guard(|| {
        let (links, spec, reply) = (find_all(links?)?, spec?, reply?);
        let opened = from_json(spec).and_then(|spec| Object::open(spec, &links));
        Ok(deliver(abi::reply(opened.map(|object| handles::open(object).to_string())).as_bytes(), reply))
    })
}

/// Gives up a handle. Calls under way finish, and objects that link to this one keep it alive.
#[unsafe(no_mangle)]
pub extern "C" fn tidepool_close(handle: u64) -> i64 {
    guard(|| handles::close(handle).then_some(1).ok_or(ERROR_HANDLE))
}

/// Asks a gate, the ledger or a redactor about a request. Message and reply are in the wire format.
/// `now` is nanoseconds since the Unix epoch or, for a ledger, on any clock that never goes back.
///
/// # Safety
/// Each pointer must be valid for its length.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tidepool_ask(
    handle: u64,
    now: i64,
    message: *const u8,
    message_length: usize,
    reply: *mut u8,
    capacity: usize,
) -> i64 {
    thread_local! {
        static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    // SAFETY: the caller's promise.
    let (message, reply) = unsafe { (borrow(message, message_length), room(reply, capacity)) };
    guard(|| {
        let (message, reply) = (message?, reply?);
        SCRATCH.with_borrow_mut(|scratch| {
            scratch.clear();
            let asked = if message.len() <= LONGEST_QUICK_MESSAGE {
                handles::with(handle, |object| object.ask(message, Time(now), scratch))
            } else {
                // Not under the table's lock, where an open or a close would queue all others behind this one.
                handles::with(handle, Object::clone).map(|object| object.ask(message, Time(now), scratch))
            };
            asked.ok_or(ERROR_HANDLE)?.map_err(|_| ERROR_ARGUMENT)?;
            Ok(deliver(scratch, reply))
        })
    })
}

/// Runs a JSON command on the linked objects; `data` is the file or body that it takes, if any.
/// The reply is `{"ok":…}` or `{"error":…}`.
///
/// # Safety
/// Each pointer must be valid for its length.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tidepool_command(
    links: *const u64,
    link_count: usize,
    now: i64,
    command: *const u8,
    command_length: usize,
    data: *const u8,
    data_length: usize,
    reply: *mut u8,
    capacity: usize,
) -> i64 {
    // SAFETY: the caller's promise.
    let (links, command, data, reply) = unsafe {
        (borrow(links, link_count), borrow(command, command_length), borrow(data, data_length), room(reply, capacity))
    };
    guard(|| {
        let (links, command, data, reply) = (find_all(links?)?, command?, data?, reply?);
        let result = from_json(command).and_then(|command: Command| command.run(&links, data, Time(now), &Arithmetic));
        Ok(deliver(abi::reply(result).as_bytes(), reply))
    })
}

/// Collects a reply that did not fit, by the handle that was left in its place.
///
/// # Safety
/// The pointer must be valid for its length.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tidepool_take(handle: u64, reply: *mut u8, capacity: usize) -> i64 {
    // SAFETY: the caller's promise.
    let reply = unsafe { room(reply, capacity) };
    guard(|| {
        let reply = reply?;
        Ok(deliver(&handles::take_reply(handle).ok_or(ERROR_HANDLE)?, reply))
    })
}

type Checked<T> = std::result::Result<T, i64>;

/// No panic crosses the ABI. In WebAssembly it is a trap instead.
fn guard(call: impl FnOnce() -> Checked<i64>) -> i64 {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or(Err(ERROR_PANIC)).unwrap_or_else(|code| code)
}

unsafe fn borrow<'a, T>(pointer: *const T, length: usize) -> Checked<&'a [T]> {
    match length {
        0 => Ok(&[]),
        _ if pointer.is_null() || !pointer.is_aligned() => Err(ERROR_ARGUMENT),
        // SAFETY: the caller promises that it is valid for its length.
        _ => Ok(unsafe { std::slice::from_raw_parts(pointer, length) }),
    }
}

unsafe fn room<'a>(pointer: *mut u8, capacity: usize) -> Checked<&'a mut [u8]> {
    if pointer.is_null() || capacity < MIN_REPLY as usize {
        return Err(ERROR_ARGUMENT);
    }
    // SAFETY: the caller promises that it is valid for its length, and overlaps no other argument.
    Ok(unsafe { std::slice::from_raw_parts_mut(pointer, capacity) })
}

/// A reply is never computed twice, since a call may have charged a limit.
fn deliver(reply: &[u8], room: &mut [u8]) -> i64 {
    match room.get_mut(..reply.len()) {
        Some(room) => room.copy_from_slice(reply),
        None => room[..size_of::<u64>()].copy_from_slice(&handles::keep_reply(reply.to_vec()).to_le_bytes()),
    }
    reply.len() as i64
}

fn find_all(links: &[u64]) -> Checked<Links> {
    links
        .iter()
        .map(|&handle| handles::with(handle, Object::clone).ok_or(ERROR_HANDLE))
        .collect::<Checked<_>>()
        .map(Links)
}

fn from_json<T: serde::de::DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| Error::invalid(error.to_string()))
}
