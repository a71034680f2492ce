//! Holds the shipped `tidepool.wasm` to the native core's answers, byte for byte.
//!
//! All of it is in `tests/parity/`, so that only `cargo test` compiles wasmtime.
