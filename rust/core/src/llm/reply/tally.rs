//! What a reply has reported and sent so far, and what that costs.

use super::chunk::{Chunk, Count, Counts};
use crate::llm::{BYTES_PER_TOKEN, Dialect, MAX_TOKENS, Prompt, SLICE, estimate};
use serde::{Deserialize, Serialize};

/// In tokens.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// It includes `cached`.
    pub input: u64,
    pub cached: u64,
    pub output: u64,
    /// The part of `input` plus `output` that is an estimate.
    pub estimated: u64,
}

impl Usage {
    pub fn is_in_range(self) -> bool {
        [self.input, self.cached, self.output, self.estimated].iter().all(|&tokens| tokens <= MAX_TOKENS)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    input_estimate: u64,
    /// What the output counts as at least, until the reply is complete.
    least_output: u64,
    /// The last value of each field.
    counts: Counts,
    /// Bytes of text, and of whatever could not be read.
    text: u64,
    /// How much of `text` the reported output covers.
    text_at_report: Option<u64>,
    /// The report came apart from any choice, as only a stream's last does.
    report_stands_alone: bool,
    /// `text` when the reply was complete.
    text_at_end: Option<u64>,
}

impl Tally {
    pub fn new(prompt: &Prompt) -> Self {
        // The model writes a whole reply unseen, so one that is abandoned has cost something.
        let writes_unseen = !prompt.is_stream && !prompt.dialect.is_some_and(Dialect::is_embeddings);
        let least_output = if writes_unseen { SLICE } else { 0 };
        Self { input_estimate: prompt.input_estimate, least_output, ..Self::default() }
    }

    pub fn is_complete(&self) -> bool {
        self.text_at_end.is_some()
    }

    /// Whether the reply is complete or has given its last report, and no text has followed.
    /// `open_text` is of a chunk that has not ended.
    pub fn is_over(&self, open_text: u64) -> bool {
        let has_last_report = self.report_stands_alone && self.text_at_report == Some(self.text);
        (self.text_at_end == Some(self.text) || has_last_report) && open_text == 0
    }

    pub fn complete(&mut self) {
        self.text_at_end.get_or_insert(self.text);
    }

    pub fn add_text(&mut self, bytes: u64) {
        self.text = self.text.saturating_add(bytes);
    }

    pub fn add_chunk(&mut self, chunk: &Chunk) {
        if chunk.text_bytes() > 0 {
            self.add_text(chunk.text_bytes().max(BYTES_PER_TOKEN));
        }
        let mut counts = chunk.counts;
        if chunk.is_done_line {
            counts[Count::Prompt as usize].get_or_insert(0);
            counts[Count::Completion as usize].get_or_insert(0);
        }
        for (last, count) in self.counts.iter_mut().zip(counts) {
            *last = count.or(*last);
        }
        let reports_output = counts[Count::Completion as usize].or(counts[Count::Output as usize]).is_some();
        // The count in `message_start` or `response.created` is from before the model wrote.
        if reports_output && (!chunk.has_inner_usage || chunk.ends_reply) {
            self.text_at_report = Some(self.text);
            self.report_stands_alone = !chunk.has_choice;
            self.text_at_end = self.text_at_end.and(Some(self.text));
        }
    }

    pub fn usage(&self, open_text: u64) -> Usage {
        let count = |count: Count| u64::from(self.counts[count as usize].unwrap_or(0));
        // Gateways may report in two dialects at once, and fill one with zeros.
        let input = count(Count::Prompt).max(count(Count::Input) + count(Count::CacheWrite) + count(Count::CacheRead));
        let reported = count(Count::Completion).max(count(Count::Output));

        let all_text = self.text.saturating_add(open_text);
        let text = self.text_at_end.unwrap_or(all_text);
        let is_last_report = self.text_at_report == Some(text) && (self.is_complete() || self.report_stands_alone);
        // Nothing but zeros is no report, since no request is free.
        let is_final = is_last_report && input + reported > 0;
        let output = match (is_final, self.is_complete()) {
            (true, _) => reported,
            (false, true) => reported.max(estimate(text)),
            (false, false) => reported.max(estimate(text)).max(self.least_output),
        };
        let output = output.saturating_add(estimate(all_text.saturating_sub(text))).min(MAX_TOKENS);

        let says_input = self.counts[Count::Prompt as usize].or(self.counts[Count::Input as usize]).is_some();
        let estimated_input = if input > 0 || (is_final && says_input) { 0 } else { self.input_estimate };
        Usage {
            input: input.max(estimated_input).min(MAX_TOKENS),
            cached: count(Count::Cached).max(count(Count::CacheRead)).min(input).min(MAX_TOKENS),
            output,
            estimated: estimated_input.saturating_add(output.saturating_sub(reported)).min(MAX_TOKENS),
        }
    }
}
