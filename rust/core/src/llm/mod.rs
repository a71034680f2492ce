//! Reads calls to models, and their replies, for `meter llm`.
//!
//! [`PromptReader`] and [`ReplyReader`] are fed a body in pieces, and hold little whatever comes.
//! Between two pieces the host carries each as bytes, since the next may reach another instance of
//! the WebAssembly module. Those bytes are never stored, so they have no version.

mod dialect;
mod errors;
mod prompt;
mod reply;
mod saved;
mod scanner;
mod strings;

pub use dialect::{Dialect, models_in_url};
pub use errors::refusal_body;
pub use prompt::{Field, Flaw, MEDIA_TOKENS, Prompt, PromptReader, Splice};
pub use reply::{MAX_BYTES_AFTER_STOP, MAX_HELD_BYTES, ReplyReader, Usage};
pub use scanner::MAX_DEPTH;

/// The largest body of a request.
pub const MAX_BODY_BYTES: usize = 32 << 20;

/// A slice of output, in tokens.
pub const SLICE: u64 = 128;

/// No figure of one call is larger, so sums of them cannot overflow.
pub const MAX_TOKENS: u64 = 1_000_000_000;

const BYTES_PER_TOKEN: u64 = 4;

fn estimate(text_bytes: u64) -> u64 {
    text_bytes.div_ceil(BYTES_PER_TOKEN).min(MAX_TOKENS)
}
