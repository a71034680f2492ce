//! The input is a run of calls on the C ABI, each ended by the byte 0xFE. A call is its kind, a
//! digit that picks an object, a byte that sets the reply's room, and its argument.

#![no_main]

// The ffi crate builds no rlib, so its source is compiled here. It takes this crate for the core,
// and so gets signatures that need no C library.
#[path = "../../ffi/src/lib.rs"]
mod ffi;
extern crate self as tidepool_core;
use tidepool_fuzz::real_core::{abi, base};
mod credential {
    pub mod keys {
        pub use tidepool_fuzz::NoArithmetic as AwsLc;
    }
}

use ffi::*;
use tidepool_fuzz::real_core::http::cut;
use tidepool_fuzz::*;

const UNTOUCHED: u8 = 0xA5;
/// Its place among the first objects.
const LEDGER: usize = 8;

/// Makes a call with `room` bytes for its reply, and collects a reply that did not fit.
fn exchange(room: usize, call: &dyn Fn(*mut u8, usize) -> i64) -> Result<Vec<u8>, i64> {
    let mut buffer = vec![UNTOUCHED; room + 8];
    let result = call(buffer.as_mut_ptr(), room);
    assert!(result != ERROR_PANIC && (room >= MIN_REPLY as usize || result < 0));
    let length = usize::try_from(result).ok();
    let written = length.map_or(0, |length| if length > room { size_of::<u64>() } else { length });
    assert!(buffer[written..].iter().all(|&b| b == UNTOUCHED), "it wrote past its reply");
    let length = length.ok_or(result)?;
    if length <= room {
        return Ok(buffer[..length].to_vec());
    }
    let handle = u64::from_le_bytes(*buffer.first_chunk().unwrap());
    // SAFETY: `exchange` passes a buffer and its size.
    let take = || exchange(length, &|reply, room| unsafe { tidepool_take(handle, reply, room) });
    let reply = take().unwrap();
    assert_eq!((reply.len(), take()), (length, Err(ERROR_HANDLE)));
    Ok(reply)
}

fn open_object(links: &[u64], spec: &[u8], room: usize) -> Option<u64> {
    // SAFETY: each pointer comes with its slice's length.
    let call =
        |reply, room| unsafe { tidepool_open(links.as_ptr(), links.len(), spec.as_ptr(), spec.len(), reply, room) };
    read_json(&checked_json(exchange(room, &call).ok()?))?["ok"].as_u64()
}

fn command(links: &[u64], now: i64, command: &[u8], data: &[u8], room: usize) {
    let (c, d) = (command, data);
    // SAFETY: each pointer comes with its slice's length.
    let call = |reply, room| unsafe {
        tidepool_command(links.as_ptr(), links.len(), now, c.as_ptr(), c.len(), d.as_ptr(), d.len(), reply, room)
    };
    drop(exchange(room, &call).map(checked_json));
}

fn ask_object(handle: u64, now: i64, message: &[u8], room: usize) -> Result<Reply, i64> {
    // SAFETY: the pointer comes with its slice's length.
    let call = |reply, room| unsafe { tidepool_ask(handle, now, message.as_ptr(), message.len(), reply, room) };
    let reply = Reply::parse(&exchange(room, &call)?);
    assert!((OUTCOME_PASS..=OUTCOME_REDIRECT).contains(&reply.outcome));
    assert!(reply.outcome != OUTCOME_REFUSE || (reply.status().is_some() && reply.has(OUT_REASON)));
    Ok(reply)
}

fn checked_json(reply: Vec<u8>) -> Vec<u8> {
    assert!(reply.starts_with(br#"{"ok":"#) || reply.starts_with(br#"{"error":"#));
    serde_json::from_slice::<serde::de::IgnoredAny>(&reply).expect("a reply is JSON");
    reply
}

/// One of each kind. Each links to those before it.
fn first_objects() -> Vec<u64> {
    let keys = json!({"general": {"secrets": [base64(SECRET)], "sets": [3]}});
    let cookies = json!([{"name": "sid", "is_own": false, "audiences": [], "claims": []}]);
    let limits = json!([{"name": "own", "rate": "1/s"}]);
    let session = json!({"cookie": "sid", "verify": "http://localhost/"});
    let policy = json!({"audience": ["svc:chat"], "has_api_keys": true, "session": session, "limits": limits});
    let metering = json!({
        "audience": ["svc:chat"], "meter": "llm", "limits": [{"name": "tpm", "rate": "500/m", "tokens": true}],
        "quotas": [{"name": "daily", "rate": "3/day"}, {"name": "monthly", "rate": "900/month", "tokens": true}],
    });
    let specs = [
        json!({"routes": {}}),
        json!({"revocations": {}}),
        json!({"api_keys": {}}),
        json!({"key_set": {"origin": "jwks"}}),
        json!({"edge": {"seed": ([7; 16]), "keys": keys, "revocations": 1, "cookies": cookies}}),
        json!({"auth": {"edge": 4, "api_keys": 2, "policy": policy}}),
        json!({"meter": {"edge": 4, "limits": limits}}),
        json!({"router": {"routes": 0, "pattern": {"host": "<name>.gw.example"}}}),
        json!({"ledger": {}}),
        json!({"redactor": {}}),
        json!({"auth": {"edge": 4, "policy": metering}}),
    ];
    let mut handles = Vec::new();
    for spec in specs {
        handles.push(open_object(&handles, spec.to_string().as_bytes(), 64).unwrap());
    }
    command(&handles[LEDGER..], NOW.0, br#"{"accounts":{"number":0,"action":"open"}}"#, b"", 64);
    handles
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut handles = first_objects();
    let input = replace(input, b'$', &token("svc:chat"));
    for (call, now) in input.split(|&b| b == 0xFE).zip((NOW.0..).step_by(300_000_000)) {
        let [kind, digit, room, argument @ ..] = call else { continue };
        let (index, room) = (usize::from(digit.wrapping_sub(b'0')) % handles.len(), usize::from(*room) * 2);
        let (handle, links) = (handles[index], &handles[index..]);
        match kind {
            b'o' => handles.extend(open_object(links, argument, room)),
            b'c' => command(links, now, cut(argument, b'\n').0, cut(argument, b'\n').1, room),
            // A message with its lengths filled in: each line is a tag and a value.
            b'f' => {
                let fields = argument.split(|&b| b == b'\n').filter_map(<[u8]>::split_first);
                let message = fields.fold(Message::default(), |message, (&tag, value)| message.with(tag, value));
                let Ok(reply) = ask_object(handle, now, &message.0, room) else { continue };
                for task in reply.for_ledger().into_iter().chain([message]) {
                    drop(ask_object(handles[LEDGER], now, &task.0, room));
                }
                for ticket in reply.all(OUT_TICKET) {
                    ask_object(handle, now, &Message::default().with(IN_TICKET, ticket).0, room).unwrap();
                }
            }
            b'a' => drop(ask_object(handle, now, argument, room)),
            _ => {
                tidepool_close(handle);
                assert_eq!(
                    (tidepool_close(handle), ask_object(handle, now, b"", 8)),
                    (ERROR_HANDLE, Err(ERROR_HANDLE))
                );
            }
        }
    }
    for handle in handles {
        tidepool_close(handle);
    }
});
