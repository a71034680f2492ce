//! `meter llm`: which requests are calls to a model, and which cannot be counted and so do not pass.

use super::stop::{Lack, Stop};
use super::valid::Valid;
use super::{Admission, Auth};
use crate::credential::api_key::Models;
use crate::credential::identity::Identity;
use crate::gate::policy::Metering;
use crate::gate::{Arrival, PromptNeed};
use crate::http::edits::Edits;
use crate::http::refusal::{Reason, Refusal};
use crate::http::{Body, Request, cut, header};
use crate::limit::accounts::Estimate;
use crate::limit::{Slot, address_key};
use crate::llm::{Dialect, Prompt, PromptReader, ReplyReader, Splice, models_in_url};

const UPGRADE: Refusal = Reason::BadRequest.because("an upgraded connection cannot be metered; send a POST");
const ENCODED: Refusal =
    Reason::BadRequest.because("an encoded body cannot be metered; send it with no Content-Encoding");
const BACKGROUND: Refusal =
    Reason::BadRequest.because("a call in the background cannot be metered; leave background out");
const TWO_MODELS: Refusal =
    Reason::BadRequest.because("the URL names another model than the body; name the same in both");
const NOT_JSON: Refusal = Reason::BadRequest.because("send the body with Content-Type: application/json");
const UNREADABLE: Refusal = Reason::BadRequest.because("the body could not be read");
const TOO_LARGE: Refusal = Reason::TooLarge.because("the body is over 32 MiB");
const NOT_METERED: Refusal =
    Reason::NotMetered.because("the only write that can be metered here is a POST to a path that runs a model");
const OTHER_MODEL: Refusal = Reason::ModelNotAllowed.because("the key may not use this model");
const NO_MODEL: Refusal =
    Reason::ModelNotAllowed.because("the key is for certain models, and the request does not name exactly one");
const MODELS_UNCHECKED: Refusal =
    Reason::ModelNotAllowed.because("the key is for certain models, and none is served here");

/// Bodies are held until they are whole, so one caller with many slow uploads could fill the memory.
const ARRIVING_MIB: u32 = 256;

/// The codings that the host can undo, to read a reply.
const READABLE_CODINGS: [&str; 2] = ["gzip", "zstd"];

pub struct ModelCall {
    pub prompt: Prompt,
    /// For the host to make in the body, so that the stream reports its usage.
    pub splice: Option<Splice>,
}

impl ModelCall {
    pub fn reply_reader(&self) -> ReplyReader {
        ReplyReader::new(&self.prompt, self.splice.is_some())
    }

    pub(super) fn estimate(&self) -> Estimate {
        let Prompt { input_estimate: input, is_stream, largest_output, .. } = self.prompt;
        Estimate { input, is_stream, largest_output, if_abandoned: self.reply_reader().usage() }
    }
}

impl Auth {
    /// A block that cannot read the model is no way round `models`.
    pub(super) fn check_reads_models(&self, identity: &Identity) -> Result<(), Refusal> {
        if models_of(identity).is_some() && !self.policy.metering.reads_calls() {
            Err(MODELS_UNCHECKED)
        } else {
            Ok(())
        }
    }

    /// `None` for a request that passes, but is no call to a model.
    pub(super) fn read_call(&self, admission: &Admission, arrival: &Arrival) -> Result<Option<Box<ModelCall>>, Stop> {
        let Metering::Llm { is_passive } = self.policy.metering else { return Ok(None) };
        let request = &arrival.request;
        let identity = admission.valid().map(Valid::identity);
        let models = identity.and_then(models_of);
        let dialect = Dialect::of_path(request.path);
        match check_is_countable(request, dialect) {
            Err(refusal) if !is_passive => return Err(refusal.into()),
            Err(_) if models.is_some() => return Err(NO_MODEL.into()),
            _ if request.method != b"POST" => return Ok(None),
            _ => {}
        }
        let reader = match (request.body, &arrival.supplied.prompt) {
            (Body::Unreadable, _) => return Err(UNREADABLE.into()),
            // Only `passive` comes here with no dialect. It may be a file of any size.
            (Body::TooLarge, _) if dialect.is_none() => PromptReader::new(None),
            (Body::TooLarge, _) => return Err(TOO_LARGE.into()),
            (_, Some(reader)) => PromptReader::clone(reader),
            (_, None) => return Err(Stop::Lack(Lack::Prompt(dialect))),
        };
        let (prompt, splice) = reader.finish();
        if !is_passive || models.is_some() {
            check_has_one_reading(&prompt, request, is_passive)?;
        }
        identity.map_or(Ok(()), |identity| check_model(identity, prompt.only_model()))?;
        if prompt.is_background && !is_passive {
            return Err(BACKGROUND.into());
        }
        Ok(Some(ModelCall { prompt, splice: splice.filter(|_| !is_passive) }.into()))
    }

    pub(super) fn prompt_need(
        &self,
        dialect: Option<Dialect>,
        valid: Option<&Valid>,
        arrival: &Arrival,
    ) -> PromptNeed<'_> {
        let (name, seed) = (b"prompts", &self.edge.seed);
        let caller = valid.and_then(|valid| valid.identity().user_key);
        let key =
            seed.digest(&[b"room for", name, &caller.unwrap_or_else(|| address_key(arrival.request.client, seed)).0]);
        let room = Slot { name, key, most: ARRIVING_MIB, soft: false };
        PromptNeed { reader: PromptReader::new(dialect), room }
    }

    /// Has the upstream read the body as it was read here, and give a reply that can be read.
    pub(super) fn edit_call(&self, call: &ModelCall, request: &Request, edits: &mut Edits) {
        if self.policy.metering == (Metering::Llm { is_passive: true }) {
            return;
        }
        edits.set(header::CONTENT_TYPE, "application/json");
        // A stream is edited as it passes, so it is not to be compressed at all.
        let offered = request.header_values(header::ACCEPT_ENCODING).flat_map(header::entries);
        let is_readable =
            |entry: &&[u8]| READABLE_CODINGS.iter().any(|own| header::is(cut(entry, b';').0.trim_ascii(), own));
        let kept: Vec<&[u8]> = offered.filter(is_readable).filter(|_| !call.prompt.is_stream).collect();
        let value = if kept.is_empty() { b"identity".to_vec() } else { kept.join(&b", "[..]) };
        edits.replace(header::ACCEPT_ENCODING, [&value[..]]);
    }
}

pub(super) fn check_model(identity: &Identity, model: Option<&str>) -> Result<(), Refusal> {
    match (models_of(identity), model) {
        (Some(_), None) => Err(NO_MODEL),
        (Some(models), Some(model)) if !models.allows(model) => Err(OTHER_MODEL),
        _ => Ok(()),
    }
}

fn models_of(identity: &Identity) -> Option<&Models> {
    identity.api_key.as_ref()?.models.as_ref()
}

fn check_has_one_reading(prompt: &Prompt, request: &Request, is_passive: bool) -> Result<(), Refusal> {
    let model = prompt.model.as_ref().map(String::as_bytes);
    match prompt.flaw {
        Some(flaw) => Err(Reason::BadRequest.because(flaw.message())),
        None if models_in_url(request.path, request.query).any(|named| Some(&*named) != model) => Err(TWO_MODELS),
        // Any other block corrects the type.
        None if is_passive && !request.header_values(header::CONTENT_TYPE).all(header::is_json) => Err(NOT_JSON),
        None => Ok(()),
    }
}

fn check_is_countable(request: &Request, dialect: Option<Dialect>) -> Result<(), Refusal> {
    let mut codings = request.header_values(header::CONTENT_ENCODING).flat_map(header::entries);
    match request.method {
        _ if request.is_upgrade() => Err(UPGRADE),
        _ if request.method_overrides().next().is_some() => Err(NOT_METERED),
        b"GET" | b"HEAD" | b"OPTIONS" => Ok(()),
        b"POST" if dialect.is_some() && codings.any(|coding| !header::is(coding, "identity")) => Err(ENCODED),
        b"POST" if dialect.is_some() => Ok(()),
        _ => Err(NOT_METERED),
    }
}
