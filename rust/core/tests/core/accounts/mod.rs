//! Quotas, reservations and usage, on one node and a virtual clock.

mod calls;
mod own_amounts;
mod quotas;

use crate::support::*;
use std::collections::BTreeMap;
use tidepool_core::abi::Object;
use tidepool_core::base::time::Time;

const CHAT: &str = "/v1/chat/completions";

/// A gate, and what the shim does around it.
struct Node {
    host: Host,
    gate: Object,
    max_keys: u32,
}

/// A call that has been admitted.
struct Call<'a> {
    node: &'a Node,
    reader: Option<Vec<u8>>,
    progress: Vec<u8>,
    received: String,
    is_cut: bool,
    reports: usize,
}

fn quota(rate: &str, more: Value) -> Value {
    merged(json!({"name": "plan", "rate": rate}), more)
}

fn tokens(rate: &str) -> Value {
    quota(rate, json!({"tokens": true}))
}

/// Its input is estimated at 10 tokens.
fn prompt(more: Value) -> Value {
    merged(json!({"model": "small", "messages": [{"role": "user", "content": "x".repeat(40)}]}), more)
}

fn whole_reply(input: u64, output: u64) -> String {
    json!({"choices": [], "usage": {"prompt_tokens": input, "completion_tokens": output}}).to_string()
}

fn chunk(tokens: usize) -> String {
    format!("data: {}\n\n", json!({"choices": [{"delta": {"content": "word".repeat(tokens)}}]}))
}

impl Node {
    fn new(policy: Value) -> Self {
        Self::on(Host::new(), policy)
    }

    fn metering(policy: Value) -> Self {
        Self::new(merged(json!({"meter": "llm"}), policy))
    }

    fn on(host: Host, policy: Value) -> Self {
        let node = Self { gate: host.auth(policy), host, max_keys: 1000 };
        node.accounts("open", "");
        node
    }

    fn accounts(&self, action: &str, data: &str) -> Value {
        self.host.run(json!({"accounts": {"number": 1, "action": action}}), &[&self.host.ledger], data).unwrap()
    }

    fn go_to(&self, time: &str) {
        self.host.advance(Time::from_rfc3339(time).unwrap().0 - self.host.now());
    }

    fn settle(&self, task: Message) -> Reply {
        self.host.settle(task.with(LEDGER_ACCOUNTS, [1, self.max_keys].map(u32::to_le_bytes).concat()))
    }

    fn serve(&self, request: &Message) -> Reply {
        let mut verdict = self.host.ask(&self.gate, request);
        for task in verdict.for_ledger() {
            let answer = self.settle(task);
            verdict.outcome = if answer.passes() { verdict.outcome } else { answer.outcome };
            verdict.fields.extend(answer.fields);
        }
        verdict
    }

    fn from(&self, user: &str) -> Message {
        bearer(&self.host.mint(user, AUDIENCE))
    }

    fn admitted(&self, user: &str, times: usize) -> usize {
        let request = self.from(user);
        (0..times).filter(|_| self.serve(&request).passes()).count()
    }

    fn post(&self, request: Message, body: &str) -> Reply {
        let request = request.method("POST");
        let need = self.host.ask(&self.gate, &request);
        let Some(reader) = need.all(OUT_READER).pop().filter(|_| need.has(OUT_NEED_PROMPT)) else { return need };
        let read = self.host.ask(&self.gate, &Message::default().with(IN_PROMPT_READER, reader).with(IN_PIECE, body));
        self.serve(&request.with(IN_PROMPT_READER, read.all(OUT_READER)[0]))
    }

    fn ask_model(&self, more: Value) -> Reply {
        self.post(self.from("alice").with(IN_PATH, CHAT), &prompt(more).to_string())
    }

    #[track_caller]
    fn call(&self, more: Value) -> Call<'_> {
        self.follow(&self.ask_model(more))
    }

    #[track_caller]
    fn follow(&self, verdict: &Reply) -> Call<'_> {
        assert_eq!(verdict.code(), "pass");
        let (reader, progress) = (Some(verdict.all(OUT_READER)[0].to_vec()), verdict.all(OUT_PROGRESS)[0].to_vec());
        Call { node: self, reader, progress, received: String::new(), is_cut: false, reports: 0 }
    }

    fn spend(&self, input: u64, output: u64) {
        self.call(json!({})).last(&whole_reply(input, output));
    }

    /// What there is to store, by sheet and row. `part` is `additions` or `running`.
    fn unsaved(&self, part: &str) -> BTreeMap<String, Value> {
        let mut rows = BTreeMap::new();
        for sheet in self.accounts("take_unsaved", "")[part].as_array().unwrap() {
            for (row, counts) in sheet["rows"].as_object().unwrap() {
                let is_quota = sheet["name"].as_str().unwrap().starts_with("quota/");
                let row = if is_quota { row.split(':').next().unwrap().to_owned() } else { row.replace('\0', "|") };
                rows.insert(format!("{} {row}", sheet["name"].as_str().unwrap()), counts.clone());
            }
        }
        rows
    }

    /// The one row of usage that there is to store.
    #[track_caller]
    fn usage(&self) -> Value {
        let rows: Vec<Value> = self
            .unsaved("additions")
            .into_iter()
            .filter(|(name, _)| name.starts_with("usage/"))
            .map(|row| row.1)
            .collect();
        assert_eq!(rows.len(), 1, "{rows:?}");
        rows[0].clone()
    }
}

impl Call<'_> {
    fn step(&mut self, event: impl FnOnce(Message) -> Message, piece: &str) {
        let Some(reader) = &self.reader else { return };
        let question = event(Message::default().with(IN_REPLY_READER, reader).with(IN_PROGRESS, &self.progress));
        let answer = self.node.host.ask(&self.node.gate, &question);
        self.reader = answer.all(OUT_READER).pop().map(<[u8]>::to_vec);
        self.received += answer.text(OUT_PIECE).unwrap_or(piece);
        self.is_cut = answer.has(OUT_CUT);
        for report in answer.for_ledger() {
            self.progress = self.node.settle(report).all(OUT_PROGRESS)[0].to_vec();
            self.reports += 1;
        }
    }

    fn piece(&mut self, piece: &str) {
        self.step(|question| question.with(IN_PIECE, piece), piece);
    }

    fn last(&mut self, piece: &str) {
        self.step(|question| question.with(IN_LAST_PIECE, piece), piece);
    }

    fn status(&mut self, status: u16) {
        self.step(|question| question.with(IN_REPLY_STATUS, status.to_le_bytes()), "");
    }
}
