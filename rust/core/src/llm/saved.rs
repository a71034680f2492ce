//! The readers as bytes, for the host to carry.

use super::{PromptReader, ReplyReader};

macro_rules! save_and_load {
    ($($name:ty),*) => {$(
        impl $name {
            /// Appends to `out`.
            pub fn save(&self, out: &mut Vec<u8>) {
                *out = postcard::to_extend(self, std::mem::take(out)).expect("a Vec takes any bytes");
            }

            pub fn load(bytes: &[u8]) -> Option<Self> {
                postcard::from_bytes(bytes).ok()
            }
        }
    )*};
}

save_and_load!(PromptReader, ReplyReader);
