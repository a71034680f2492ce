//! Everything off the request path. A command's first link is the object that it acts on, and its
//! `data` is a file or the body of an API call, byte for byte.

use super::accounts::AccountsCommand;
use super::{Links, Object};
use crate::base::error::{Error, Result};
use crate::base::record::Record;
use crate::base::text::{Bytes, parse_body};
use crate::base::time::Time;
use crate::credential::api_key::{self, KeyChange, KeyEdit, KeyRandom};
use crate::credential::caller::CallerName;
use crate::credential::keys::{Provider, SecretText, Signatures, new_secret_file};
use crate::credential::own_amounts::OwnAmountRequest;
use crate::credential::revocation;
use crate::credential::sign_in::{LoginSpec, SignInChange};
use crate::credential::token::{self, RouteTokenRequest};
use crate::gate::auth::Admitters;
use crate::gate::login::Progress;
use crate::gate::{Auth, Edge, Limits, Login, Policy, PolicySpec, Router, Scrub, Settings};
use crate::http::edits::{caching, framing, prefix, rate_limit};
use crate::http::freshness::{refresh_after, retry_after};
use crate::http::names::Upstream;
use crate::http::pattern::PatternSpec;
use crate::limit::RuleSpec;
use crate::limit::accounts::{Sheet, UsageQuery};
use crate::route::{
    ChangeRequest, ContainerRequest, Fence, FileRequest, GatewayRequest, NatRequest, Offers, Query, SplitRequest,
    Tally, read_route_file, time_until_stale,
};
use crate::store::{self, Absence, Comparison, Forgetting, Joiner, Merge, Rewrite};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Command {
    Version {},
    CheckSettings(Settings),
    /// This and the next four check a directive's options, and answer with its [`crate::gate::Description`].
    DescribeAuth(Box<PolicySpec>),
    DescribeMeter(Vec<RuleSpec>),
    DescribeRouter(PatternSpec),
    /// In a config that has any cookie, every auth gate needs these headers too.
    DescribeScrub {},
    DescribeEdge {},
    /// Answers with the response headers that the core edits.
    DescribeReplies {},
    /// Answers with the HTML for each code, for a request with `Sec-Fetch-Mode: navigate`.
    RefusalPages {},
    /// Answers with the `key`, and any `warning`.
    ReadSecret(SecretText),
    /// Answers with the text of `secret.json`.
    NewSecretFile {
        random: Bytes,
    },
    /// Replaces a key set's keys, or the API keys, with those in `data`.
    Load {},
    /// `Load` for a file that has changed since the config loaded: a bad key costs only itself.
    LoadEdit {},
    /// For a file that `LoadEdit` has refused for a while, or that is gone. `data` is what it holds.
    LoadUnreadable {},
    /// Answers with the nanoseconds for which a remote key set is fresh.
    RefreshAfter {
        cache_control: String,
        age: String,
    },
    /// The same, for a failed fetch that was answered with `Retry-After`.
    RetryAfter {
        seconds: i64,
        has_keys: bool,
    },
    /// Answers with the `issuer` and the `document_url` for an `oidc` option's URL.
    DescribeProvider(String),
    /// Answers with the key set's URL in that provider's discovery document, which is `data`.
    ReadDiscovery(String),
    /// `data` is a key file. Answers with the new `file`, and the new `key` if there is one.
    EditKeyFile(Box<KeyEdit>),
    ListKeyFile {},
    /// Answers with the text of a new API key.
    GenerateKey {
        random: KeyRandom,
    },
    PlanStoredKey(KeyChange),
    /// Answers with the ids of all stored keys, or of those of one name.
    ListStoredKeys {
        name: Option<String>,
    },
    /// `data` has stored keys' records. Answers with what the API shows of them.
    ShowStoredKeys {},
    /// Answers with the time up to which a route's deletion must reach or, with no `name`, the
    /// revocation in `data`. A host with several copies of the core plans with the latest answer.
    LatestIssue {
        name: Option<String>,
    },
    /// A `Plan` command changes nothing. With no other write in between, the host stores the plan's
    /// `records`, applies them, and answers with its `status`.
    PlanRevocation {
        latest_issue: Option<Time>,
        random: [u8; 4],
    },
    /// `data` is the query of `DELETE /revocations`, as a JSON object.
    PlanWithdrawal {},
    /// Answers with what the revocation in `data` leaves working. The links are any one object, the
    /// API keys of each of `key_files`, and the auth gates.
    Unrevoked {
        key_files: Vec<String>,
    },
    /// Deletes up to 1,000 revocations that ended over 30 days ago.
    PlanLapsedRevocations {},
    /// Checks a `tidepool_login`.
    DescribeLogin(Box<LoginSpec>),
    /// `data` is a message about a request. Answers with the linked login gate's next step.
    AnswerLogin(Box<Progress>),
    /// `data` has sign-ins. Answers with the change that ends those which the linked login gate would refuse, if any.
    RefusedSignIns {},
    /// `data` is a [`SignInChange`].
    PlanSignIns {},
    CountRevocations {},
    ListRevocations {},
    /// For the linked edge. `data` is the body of the call.
    PlanOwnAmount(OwnAmountRequest),
    Accounts(AccountsCommand),
    /// `data` is the query of `GET /usage`, as a JSON object.
    PlanExport {},
    SheetsInUse {},
    /// Empties an auth gate's cache.
    Retire {},
    Mint {
        random: [u8; 12],
    },
    MintForRoute {
        random: [u8; 12],
    },
    /// The links are the edge, and every gate that might take the token.
    Explain {},
    /// Applies the array of records in `data`, in any order, to a route table or the revocations.
    /// Both read bounds, so give both all records.
    Apply {},
    /// `Apply` for a route table, which answers with what has changed.
    ApplyToRoutes {},
    /// Fails if `Apply` would.
    CheckRecords {},
    /// After a merge, leaves each host and port block to one route.
    PlanReconciliation {},
    /// For a host that is given a shared store.
    PlanJoin(Joiner),
    /// `data` is a [`Merge`], and for the next two a [`Comparison`] and a [`Rewrite`].
    PlanMerge {},
    MissingFromStore {},
    StampOverDeletions {},
    OldestDeletionToKeep {},
    /// `data` is a [`Forgetting`], and for the next an [`Absence`].
    PlanWatermark {},
    MissedDeletions {},
    /// `data` has deletions. Answers with the bounds that the linked table lacks for them.
    BoundsOfDeletions {},
    /// The same, where `data` has the routes that a merge has `replaced`.
    BoundsOfReplaced {},
    /// Folds the bounds of long-dead names into one.
    PlanForgottenNames {},
    /// Deletes up to 1,000 shares that are over.
    PlanEndedShares {},
    /// `data` is the answer to `GET /routes`.
    RenderNat(NatRequest),
    /// `data` is a [`crate::route::Step`] for the linked forwarding.
    Forward {},
    PlanGateway(GatewayRequest),
    DescribeGateways {},
    /// `data` is a gateway's report of its traffic.
    CurrentReadings {
        gateway: String,
    },
    /// `data` is a [`Tally`].
    TallyReadings {},
    /// If the plan's `resolve` lists host names, add their addresses to the fence's `resolved` and ask again.
    PlanRoutes(Box<ChangeRequest>),
    QueryRoutes(Query),
    /// Answers with the checked `routes` and `reservations` of the file in `data`, and the `skipped` entries.
    ReadRouteFile {},
    /// Splits the route file in `data` into bodies for the API's import.
    SplitRouteFile(SplitRequest),
    /// Answers with an offer for each entry of the route file in `data`.
    ReadFileOffers(Box<FileRequest>),
    /// Answers with an offer for each of the containers in `data` that has a `tidepool.port`.
    ReadContainerOffers(Box<ContainerRequest>),
    /// `data` is an [`Offers`]. Answers like `ApplyToRoutes`.
    OfferRoutes {},
    /// Takes the nanoseconds since a container engine last answered. At 0, the host marks its offers stale.
    TimeUntilStale(i64),
    /// Answers with the addresses that may be dialled.
    CheckDial {
        upstream: Upstream,
        fence: Fence,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ExplainRequest {
    token: String,
    audience: Option<String>,
}

impl Command {
    /// Returns the result as JSON.
    pub fn run(self, links: &Links, data: &[u8], now: Time, signatures: &dyn Signatures) -> Result<String> {
        let mint = |request, random| {
            let edge = links.edge(0)?;
            json(token::mint(request, &edge.keys, edge.max_ttl, &edge.revocations.issue_times, now, random)?)
        };
        match self {
            Self::Version {} => json(crate::VERSION),
            Self::CheckSettings(settings) => json(settings.check()?),
            Self::DescribeAuth(policy) => json(Policy::new(&policy)?.describe()),
            Self::DescribeMeter(limits) => json(Limits::describe(&limits)?),
            Self::DescribeScrub {} => json(Scrub::describe()),
            Self::DescribeEdge {} => json(Edge::describe()),
            Self::DescribeReplies {} => json(serde_json::json!({
                "caching_headers": caching::headers().collect::<Vec<_>>(),
                "caching_suffix": caching::CDN_SUFFIX,
                "limit_headers": rate_limit::HEADERS,
                "prefix_headers": prefix::HEADERS,
                "frame_headers": framing::HEADERS,
            })),
            Self::RefusalPages {} => json(crate::http::page::refusal_pages()),
            Self::ReadSecret(secret) => json(secret.read()?),
            Self::NewSecretFile { random } => json(new_secret_file(random)?),
            Self::Load {} => match links.api_keys(0) {
                Ok(keys) => json(keys.load(data, now)?),
                Err(_) => json(links.key_set(0)?.load(data, signatures)?),
            },
            Self::LoadEdit {} => match links.api_keys(0) {
                Ok(keys) => json(keys.load_edit(data, now)?),
                Err(_) => json(links.key_set(0)?.load_edit(data, signatures)?),
            },
            Self::LoadUnreadable {} => match links.api_keys(0) {
                Ok(keys) => json(keys.load_unreadable(data)),
                Err(_) => json(links.key_set(0)?.load_unreadable()),
            },
            Self::RefreshAfter { cache_control, age } => json(refresh_after(&cache_control, &age)),
            Self::RetryAfter { seconds, has_keys } => json(retry_after(seconds, has_keys)),
            Self::DescribeProvider(url) => json(Provider::new(&url)?),
            Self::ReadDiscovery(url) => json(Provider::new(&url)?.key_set_url(data)?),
            Self::EditKeyFile(edit) => json(edit.apply(data, now)?),
            Self::ListKeyFile {} => json(api_key::list(data, now)?),
            Self::GenerateKey { random } => json(api_key::generate(&random)),
            Self::PlanStoredKey(change) => {
                let held = links.revocations(0)?;
                json(held.stored_keys.plan(&change, data, held.issue_times.after_revocations(now), now)?)
            }
            Self::ListStoredKeys { name } => json(links.revocations(0)?.stored_keys.ids(name.as_deref())),
            Self::ShowStoredKeys {} => json(links.revocations(0)?.stored_keys.show(&Record::list(data)?, now)?),
            Self::LatestIssue { name: Some(name) } => json(links.revocations(0)?.latest_issue_for_name(&name, now)),
            Self::LatestIssue { name: None } => json(links.revocations(0)?.latest_issue_for_body(data, now)?),
            Self::PlanRevocation { latest_issue, random } => {
                json(links.revocations(0)?.plan(data, latest_issue, random, now)?)
            }
            Self::PlanWithdrawal {} => json(links.revocations(0)?.plan_withdrawal(data, now)?),
            Self::Unrevoked { key_files } => unrevoked(links, key_files, data, now),
            Self::PlanLapsedRevocations {} => json(links.revocations(0)?.plan_lapsed(now)),
            Self::DescribeLogin(spec) => json(Login::describe(&spec)?),
            Self::AnswerLogin(progress) => json(super::login::answer(&*links.login(0)?, data, &progress, now)?),
            Self::RefusedSignIns {} => json(links.login(0)?.refused_among(&Record::list(data)?)?),
            Self::PlanSignIns {} => json(links.revocations(0)?.sign_ins.plan(&from_json::<SignInChange>(data)?, now)?),
            Self::CountRevocations {} => json(links.revocations(0)?.count(now)),
            Self::ListRevocations {} => json(links.revocations(0)?.list(now)),
            Self::PlanOwnAmount(request) => {
                let edge = links.edge(0)?;
                json(edge.revocations.own_amounts.plan(&request, data, &edge.issuers, now)?)
            }
            Self::Accounts(command) => match links.0.first() {
                Some(Object::Ledger(ledger)) => command.run(&mut crate::base::lock(ledger), data, now),
                _ => Err(Error::invalid("link 0 is no ledger")),
            },
            Self::SheetsInUse {} => json(Sheet::all_in_use(now)),
            Self::PlanExport {} => {
                let query: UsageQuery = parse_body(data)?;
                query.caller.as_deref().map(|caller| CallerName::parse("caller", caller)).transpose()?;
                json(query.plan(now)?)
            }
            Self::Retire {} => links.auth(0).map(|auth| auth.retire()).and_then(json),
            Self::Mint { random } => mint(parse_body(data)?, random),
            Self::MintForRoute { random } => mint(parse_body::<RouteTokenRequest>(data)?.try_into()?, random),
            Self::Explain {} => explain(links, &parse_body(data)?, now),
            Self::DescribeRouter(pattern) => json(Router::describe(&pattern)?),
            Self::Apply {} => match links.revocations(0) {
                Ok(revocations) => json(revocations.apply(&Record::list(data)?)?),
                Err(_) => json(links.routes(0)?.apply(&Record::list(data)?)?),
            },
            Self::ApplyToRoutes {} => json(links.routes(0)?.apply_and_report(&Record::list(data)?, now)?),
            Self::CheckRecords {} => json(store::check(&Record::list(data)?)?),
            Self::PlanJoin(joiner) => json(joiner.plan()),
            Self::PlanMerge {} => json(from_json::<Merge>(data)?.plan(now)?),
            Self::MissingFromStore {} => json(from_json::<Comparison>(data)?.missing()),
            Self::StampOverDeletions {} => json(from_json::<Rewrite>(data)?.stamped()),
            Self::OldestDeletionToKeep {} => json(store::oldest_deletion_to_keep(now)),
            Self::PlanWatermark {} => json(from_json::<Forgetting>(data)?.plan(now)?),
            Self::MissedDeletions {} => json(from_json::<Absence>(data)?.missed_deletions()),
            Self::BoundsOfDeletions {} => json(links.routes(0)?.bounds_of_deletions(&Record::list(data)?, now)?),
            Self::BoundsOfReplaced {} => json(links.routes(0)?.bounds_of_replaced(&Record::list(data)?, now)?),
            Self::PlanForgottenNames {} => json(links.routes(0)?.plan_forgotten_names(now)?),
            Self::PlanEndedShares {} => json(links.routes(0)?.plan_ended_shares(now)),
            Self::PlanReconciliation {} => json(links.routes(0)?.plan_reconciliation(now)?),
            Self::RenderNat(request) => json(request.render(data)?),
            Self::Forward {} => match links.0.first() {
                Some(Object::Forwarding(forwarding)) => crate::base::lock(forwarding).take(from_json(data)?, now),
                _ => Err(Error::invalid("link 0 is no forwarding")),
            },
            Self::PlanGateway(request) => json(links.routes(0)?.plan_gateway(&request, data, now)?),
            Self::DescribeGateways {} => json(links.routes(0)?.describe_gateways(now)),
            Self::CurrentReadings { gateway } => json(links.routes(0)?.current_readings(&gateway, data)?),
            Self::TallyReadings {} => json(from_json::<Tally>(data)?.additions()),
            Self::PlanRoutes(request) => json(links.routes(0)?.plan(&request, data, now)?),
            Self::QueryRoutes(query) => json(links.routes(0)?.query(&query, now)?),
            Self::ReadRouteFile {} => json(read_route_file(data)?),
            Self::SplitRouteFile(request) => json(request.split(data)?),
            Self::ReadFileOffers(request) => request.read(data),
            Self::ReadContainerOffers(request) => json(request.read(from_json(data)?)?),
            Self::OfferRoutes {} => json(links.routes(0)?.take_offers(from_json::<Offers>(data)?, now)?),
            Self::TimeUntilStale(silence) => json(time_until_stale(silence)),
            Self::CheckDial { upstream, fence } => json(fence.check(&upstream).map_err(Error::invalid)?),
        }
    }
}

/// The global keys speak for a token whose audience no block has, such as one for another edge.
fn explain(links: &Links, request: &ExplainRequest, now: Time) -> Result<String> {
    let token = request.token.trim().as_bytes();
    let token = crate::http::header::after_scheme(token, "Bearer").unwrap_or(token);
    let audience = request.audience.as_deref().filter(|audience| !audience.is_empty());
    let assess = |object: &Object| match object {
        Object::Auth(auth) => auth.assess(token, audience, now),
        _ => None,
    };
    let mut outcomes: Vec<_> = links.0.iter().filter_map(assess).collect();
    let is_foreign = outcomes.is_empty();
    if is_foreign {
        outcomes.extend(Auth::for_any_audience(links.edge(0)?)?.assess(token, audience, now));
        // A provider's keys are often a block's own, so the global ones would only say that none fits.
        let objection = |object: &Object| match object {
            Object::Auth(auth) if audience.is_none() => auth.object_to_audience(token, now),
            _ => None,
        };
        outcomes.extend(links.0.iter().filter_map(objection).map(Err));
    }
    let mut explanation = token::explain(token, outcomes.into_iter(), now);
    if is_foreign && explanation.valid {
        explanation.message += " by the global keys, but no tidepool_auth in this config has that audience";
    }
    json(explanation)
}

fn unrevoked(links: &Links, files: Vec<String>, body: &[u8], now: Time) -> Result<String> {
    let blocks = (files.len() + 1..links.0.len()).map(|index| links.auth(index)).collect::<Result<_>>()?;
    let key_files = files.into_iter().zip(1..).map(|(file, index)| Ok((file, links.api_keys(index)?)));
    let (kind, value) = revocation::target_of(body)?;
    json(Admitters { blocks, key_files: key_files.collect::<Result<_>>()? }.unrevoked(kind, &value, now))
}

fn from_json<T: DeserializeOwned>(data: &[u8]) -> Result<T> {
    serde_json::from_slice(data).map_err(|error| Error::invalid(error.to_string()))
}

fn json(value: impl Serialize) -> Result<String> {
    serde_json::to_string(&value).map_err(|error| Error::invalid(error.to_string()))
}

/// `{"ok":…}` or `{"error":{"status":…,"code":…,"message":…}}`.
pub fn reply(result: Result<String>) -> String {
    match result {
        Ok(value) => format!("{{\"ok\":{value}}}"),
        Err(error) => serde_json::json!({ "error": error }).to_string(),
    }
}
