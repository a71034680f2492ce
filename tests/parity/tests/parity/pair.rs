//! Makes each call on both cores, and fails unless the replies are the same bytes.

use crate::support::*;
use crate::wasm::Argument::{Bytes, Handles, Number};
use crate::wasm::Wasm;
use std::cell::{Cell, RefCell};
use tidepool_core::abi::{self, Command, Links, Object};
use tidepool_core::base::error::Error;
use tidepool_core::base::time::Time;
use tidepool_core::credential::keys::AwsLc;

/// `TIDEPOOL_ERROR_ARGUMENT`.
const NOT_A_MESSAGE: i64 = -2;

pub struct Pair {
    wasm: RefCell<Wasm>,
    now: Cell<i64>,
}

/// One object, in both cores.
#[derive(Clone)]
pub struct Twins {
    native: Object,
    handle: u64,
}

impl Pair {
    pub fn new() -> Self {
        Self { wasm: Wasm::new().into(), now: Cell::new(START * SECOND) }
    }

    pub fn advance(&self, nanoseconds: i64) {
        self.now.set(self.now.get() + nanoseconds);
    }

    /// The error is the reply that both gave.
    pub fn open(&self, spec: Value, links: &[&Twins]) -> Result<Twins, String> {
        let (spec, (objects, handles)) = (spec.to_string(), apart(links));
        let native = serde_json::from_str(&spec).map_err(unreadable).and_then(|spec| Object::open(spec, &objects));
        let wasm = self.wasm.borrow_mut().exchange("tidepool_open", &[Handles(&handles), Bytes(spec.as_bytes())]);
        let wasm = String::from_utf8(wasm.unwrap()).unwrap();
        let handle = serde_json::from_str::<Value>(&wasm).unwrap()["ok"].as_u64().unwrap_or_default();
        assert_eq!(abi::reply(native.clone().map(|_| handle.to_string())), wasm, "native and WASM, opening {spec}");
        native.map(|native| Twins { native, handle }).map_err(|_| wasm)
    }

    /// `{"ok":…}` or `{"error":…}`.
    pub fn run(&self, command: Value, links: &[&Twins], data: impl AsRef<[u8]>) -> Value {
        let (command, data, (objects, handles)) = (command.to_string(), data.as_ref(), apart(links));
        let parsed = serde_json::from_str::<Command>(&command).map_err(unreadable);
        let native = abi::reply(parsed.and_then(|parsed| parsed.run(&objects, data, Time(self.now.get()), &AwsLc)));
        let arguments = [Handles(&handles), Number(self.now.get()), Bytes(command.as_bytes()), Bytes(data)];
        let wasm = self.wasm.borrow_mut().exchange("tidepool_command", &arguments).unwrap();
        assert_eq!(native, String::from_utf8(wasm).unwrap(), "native and WASM, on {command} {}", data.escape_ascii());
        serde_json::from_str(&native).unwrap()
    }

    /// `None` if both found that it is no message.
    pub fn ask(&self, twins: &Twins, message: &Message) -> Option<Reply> {
        let mut reply = Vec::new();
        let native = twins.native.ask(&message.0, Time(self.now.get()), &mut reply);
        let native = native.map(|()| reply).map_err(|_| NOT_A_MESSAGE);
        let arguments = [Number(twins.handle as i64), Number(self.now.get()), Bytes(&message.0)];
        let wasm = self.wasm.borrow_mut().exchange("tidepool_ask", &arguments);
        let shown = |reply: &Result<Vec<u8>, i64>| reply.clone().map(|bytes| bytes.escape_ascii().to_string());
        assert_eq!(shown(&native), shown(&wasm), "native and WASM, on {}", message.0.escape_ascii());
        native.ok().map(|bytes| Reply::parse(&bytes))
    }

    /// Plans a change and, if that succeeds, applies its records.
    pub fn commit(&self, command: Value, table: &Twins, body: impl AsRef<[u8]>) -> Value {
        let plan = self.run(command, &[table], body);
        if let Some(records) = plan["ok"].get("records") {
            assert_eq!(self.run(json!({"apply": {}}), &[table], records.to_string()), json!({"ok": null}));
        }
        plan
    }

    pub fn now(&self) -> i64 {
        self.now.get()
    }

    /// An edge with [`SECRET`] and a public key for every algorithm.
    pub fn edge(&self, settings: Value) -> Twins {
        let set = self.open(json!({"key_set": {"origin": "public_key"}}), &[]).unwrap();
        assert_eq!(self.run(json!({"load": {}}), &[&set], all_public_keys())["ok"]["keys"], 4);
        let keys = json!({"general": {"secrets": [base64(SECRET)], "sets": [0]}});
        self.open(json!({"edge": {"seed": ([7; 16]), "keys": keys, "settings": settings}}), &[&set]).unwrap()
    }
}

fn apart(links: &[&Twins]) -> (Links, Vec<u64>) {
    let (objects, handles) = links.iter().map(|twins| (twins.native.clone(), twins.handle)).unzip();
    (Links(objects), handles)
}

fn unreadable(error: serde_json::Error) -> Error {
    Error::invalid(error.to_string())
}
