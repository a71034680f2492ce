//! The numbers of the wire format. They are part of the ABI: add new ones, never change one.
//! Integers are little-endian. A header is its name, a colon and its value.

/// The request may go on, once the edits are made and every `OUT_LEDGER` message has passed.
pub const OUTCOME_PASS: u8 = 1;
/// The request gets `OUT_STATUS` and `OUT_BODY`, unless an `OUT_LEDGER` message refuses it first.
pub const OUTCOME_REFUSE: u8 = 2;
/// Get what the reply's fields name, add it to the request, and ask again.
pub const OUTCOME_NEED: u8 = 3;
/// The request has passed, but gets `OUT_STATUS` and `OUT_REDIRECT` from the edge itself.
pub const OUTCOME_REDIRECT: u8 = 4;

/// The HTTP method.
pub const IN_METHOD: u8 = 1;
/// The path, still percent-encoded.
pub const IN_PATH: u8 = 2;
/// The query, without its `?`.
pub const IN_QUERY: u8 = 3;
/// The path that the client sent, if it has been rewritten since.
pub const IN_ORIGINAL_PATH: u8 = 4;
/// The query that the client sent, if it has been rewritten since.
pub const IN_ORIGINAL_QUERY: u8 = 5;
/// The client's IP address, as text.
pub const IN_CLIENT: u8 = 6;
/// Empty. The request is a WebSocket over HTTP/2 or 3.
pub const IN_EXTENDED_CONNECT: u8 = 7;
/// One header; repeats. All may be sent, and those in the gate's `headers` must be. For an
/// `OPTIONS` request, send every gate the method, the query and all headers, so that it can tell a preflight.
pub const IN_HEADER: u8 = 8;
/// A header as it was before an earlier gate's `OUT_TAKE_HEADER`; repeats.
pub const IN_EARLIER_HEADER: u8 = 9;
/// The query as it was before an earlier gate's `OUT_QUERY`.
pub const IN_EARLIER_QUERY: u8 = 10;
/// The value of the next of the gate's `placeholders`; repeats.
pub const IN_PLACEHOLDER: u8 = 11;
/// The id of a user whom something other than a gate authenticated.
pub const IN_USER: u8 = 12;
/// An earlier gate's `OUT_USER_KEY`.
pub const IN_USER_KEY: u8 = 13;
/// An earlier gate's `OUT_AUDIENCE`.
pub const IN_AUDIENCE: u8 = 14;
/// From a ledger's `OUT_CARRY`: signatures may be checked.
pub const IN_PERMIT_ANY: u8 = 15;
/// From a ledger's `OUT_CARRY`: only those of these credentials may be.
pub const IN_PERMIT_ONLY: u8 = 16;
/// The request's host, with its port if it has one.
pub const IN_HOST: u8 = 17;
/// From `OUT_ROUTE_FACTS`: the `u32` rank of the match, then the route's name.
pub const IN_ROUTE: u8 = 18;
/// From `OUT_ROUTE_FACTS`: what the request leads to is public.
pub const IN_ROUTE_PUBLIC: u8 = 19;
/// `OUT_ROUTE_LIMIT`, for the one gate that is to charge it.
pub const IN_ROUTE_LIMIT: u8 = 20;
/// An earlier gate's `OUT_METHOD`.
pub const IN_AUTHENTICATED: u8 = 21;
/// Empty. Answers `OUT_NEED_KEYS`, whether or not the fetch succeeded.
pub const IN_KEYS_FETCHED: u8 = 22;
/// Answers `OUT_NEED_BODY`: the whole body.
pub const IN_BODY: u8 = 23;
/// Empty. Answers `OUT_NEED_BODY`: the body is over the limit.
pub const IN_BODY_TOO_LARGE: u8 = 24;
/// An `OUT_TICKET` of this gate, or of one that it has replaced, in place of a request. Unless it passes, close its connection.
pub const IN_TICKET: u8 = 25;
/// Empty. The request came over TLS.
pub const IN_TLS: u8 = 26;
/// Empty. The request came through a proxy whose `X-Forwarded-*` headers the host trusts.
pub const IN_TRUSTED_PROXY: u8 = 27;
/// Answers `OUT_NEED_SESSION`: a `u16` status (0 for no answer), the `i64` time at which it was
/// asked, then as fields its `OUT_QUESTION` and an `IN_HEADER` for each header of the answer; repeats.
pub const IN_SESSION_ANSWER: u8 = 28;
/// Empty. The ticket is sent because its `OUT_REVIEW_AT` has come.
pub const IN_REVIEW_DUE: u8 = 29;
/// An `OUT_GUARD_REPLY` of this gate, in place of a request. `IN_HEADER`s are then the response's,
/// and the reply's edits are for the response.
pub const IN_REPLY: u8 = 30;
/// From `OUT_ROUTE_FACTS`: the route was read from the host, not the path.
pub const IN_ROUTE_BY_HOST: u8 = 31;
/// Empty, in place of a request, for an auth gate, a router or an edge. `IN_HEADER`s are then the request's
/// trailers, and the reply has an `OUT_REMOVE_HEADER` for each that must not go upstream.
pub const IN_TRAILERS: u8 = 32;
/// For a router or an auth gate that follows an auth gate: the `claim_headers` of the gates that have
/// run, joined by commas. It removes the config's other claim headers.
pub const IN_GATE_HEADERS: u8 = 33;
/// Empty. Answers `OUT_NEED_BODY`: the body could not be read.
pub const IN_BODY_UNREADABLE: u8 = 34;
/// An `OUT_PRIVATE_REPLY`, in place of a request or beside `IN_REPLY`, and with the same meaning of
/// `IN_HEADER`s and edits.
pub const IN_PRIVATE_REPLY: u8 = 35;
/// A `RateLimit` header that a ledger gave, used as `IN_PRIVATE_REPLY` is. `IN_HEADER`s then hold
/// only the upstream's, and the edits leave the tighter set; repeats.
pub const IN_LIMIT_HEADER: u8 = 36;
/// Empty. Answers `OUT_NEED_BODY` if the `OUT_PROBE` was refused. The verdict is then a refusal.
pub const IN_OVER_LIMIT: u8 = 37;
/// From `OUT_ROUTE_FACTS`: the port that the pattern read, as text.
pub const IN_ROUTE_PORT: u8 = 39;
/// From `OUT_ROUTE_FACTS`: a `u16` for each port that the route forwards.
pub const IN_ROUTE_PORTS: u8 = 40;
/// From `OUT_ROUTE_FACTS`: the request leads to a forwarded port that is not the upstream's own.
pub const IN_ROUTE_TO_PORT: u8 = 41;
/// An `OUT_ROUTE_OUTER_PREFIX`, used as `IN_PRIVATE_REPLY` is. The edits put it into the response's
/// `prefix_headers`. It needs the request's host and scheme, as a gate that `reads_origin` gets them.
pub const IN_REPLY_PREFIX: u8 = 42;
/// From `OUT_ROUTE_FACTS`: the table has a route of that name.
pub const IN_ROUTE_EXISTS: u8 = 43;
/// Empty. The host shares revocations through a store that it has never merged with.
pub const IN_REVOCATIONS_UNKNOWN: u8 = 44;
/// Empty, for a scrub gate. An auth gate that `keeps_credential` has judged the request.
pub const IN_KEEP_CREDENTIALS: u8 = 45;
/// From `OUT_ROUTE_FACTS`: a custom host of the route whose forwarded port the request leads to; repeats.
pub const IN_ROUTE_HOST: u8 = 46;
/// The policy that came with `OUT_FRAME_POLICY_YIELDS`, used as `IN_PRIVATE_REPLY` is. The edits add it
/// to the response, unless that would loosen the response's own rule.
pub const IN_FRAME_POLICY: u8 = 47;
/// After the whole message by which an auth gate passed a request that has since waited for its route:
/// a `u8` that is 1 if the route is public now, then that verdict's `OUT_METHOD`. The gate judges it
/// again, with none of the earlier `IN_SESSION_ANSWER`s, and charges nothing.
pub const IN_HELD: u8 = 48;
/// Empty, for a scrub gate. The request has a body.
pub const IN_HAS_BODY: u8 = 49;
/// An `OUT_ROUTE_SHARES`, for a gate that `has_login`. It answers `OUT_NEED_SHARES` too.
pub const IN_SHARES: u8 = 50;
/// Answers `OUT_NEED_SIGN_IN`: a `u8` that is 1 unless the store has failed, the record's key, a colon,
/// and its value if it has one; repeats.
pub const IN_SIGN_IN: u8 = 51;
/// Answers `OUT_NEED_RANDOM`: 16 random bytes.
pub const IN_RANDOM: u8 = 52;
/// The latest `OUT_READER` for a prompt. As a message's first field it is followed by an `IN_PIECE`, and
/// any gate answers with the next `OUT_READER`. After a request's fields, it answers `OUT_NEED_PROMPT`.
pub const IN_PROMPT_READER: u8 = 53;
/// The next bytes of a prompt, or of a reply with any coding undone.
pub const IN_PIECE: u8 = 54;
/// The latest `OUT_READER` for a reply, as a message's first field, for any gate. With it go `IN_PROGRESS` and one of
/// `IN_REPLY_STATUS`, `IN_PIECE` and `IN_LAST_PIECE`. With none of those, the answer reports the usage so far.
pub const IN_REPLY_READER: u8 = 55;
/// The ledger's latest `OUT_PROGRESS` for the call.
pub const IN_PROGRESS: u8 = 56;
/// `u16`: the reply's status.
pub const IN_REPLY_STATUS: u8 = 57;
/// An `IN_PIECE`, which may be empty, after which the reply has ended or broken off.
pub const IN_LAST_PIECE: u8 = 58;
/// The `meter` of an auth gate that has passed the request.
pub const IN_METER: u8 = 59;
/// Empty. Answers `OUT_NEED_CATCH_UP`, whether or not that has succeeded.
pub const IN_CAUGHT_UP: u8 = 60;

/// `u16`: the HTTP status.
pub const OUT_STATUS: u8 = 64;
/// The refusal's code, such as `expired`.
pub const OUT_REASON: u8 = 65;
/// The refusal in words.
pub const OUT_MESSAGE: u8 = 66;
/// The refusal as a JSON body.
pub const OUT_BODY: u8 = 67;
/// A header to set on the response; repeats.
pub const OUT_REPLY_HEADER: u8 = 68;
/// The name of a request header to remove; repeats.
pub const OUT_REMOVE_HEADER: u8 = 69;
/// The same, for a header that holds a credential.
pub const OUT_TAKE_HEADER: u8 = 70;
/// A request header that replaces any of its name; repeats.
pub const OUT_SET_HEADER: u8 = 71;
/// A request header to add; repeats.
pub const OUT_ADD_HEADER: u8 = 72;
/// The request's new query.
pub const OUT_QUERY: u8 = 73;
/// The new `IN_ORIGINAL_QUERY`.
pub const OUT_ORIGINAL_QUERY: u8 = 74;
/// The subprotocol to name when the WebSocket opens, unless the upstream names one.
pub const OUT_SUBPROTOCOL: u8 = 75;
/// The user's id.
pub const OUT_USER: u8 = 76;
/// 16 bytes that stand for this user in limits.
pub const OUT_USER_KEY: u8 = 77;
/// The scopes, comma-separated.
pub const OUT_SCOPES: u8 = 78;
/// The audience that matched.
pub const OUT_AUDIENCE: u8 = 79;
/// How the request was authenticated, such as `jwt`.
pub const OUT_METHOD: u8 = 80;
/// The value of the gate's next `claims` entry; repeats.
pub const OUT_CLAIM: u8 = 81;
/// Empty. The request as it arrived has a credential where logs do not expect one.
pub const OUT_UNSAFE_TO_LOG: u8 = 82;
/// `u8`: 1 if the credential was found among those verified before, or else 0.
pub const OUT_CACHE_HIT: u8 = 83;
/// The `u16` 1, then a message for the ledger; repeats.
pub const OUT_LEDGER: u8 = 84;
/// Fields to add to the message that is sent next.
pub const OUT_CARRY: u8 = 85;
/// `u32`: the requests left under the tightest limit.
pub const OUT_REMAINING: u8 = 86;
/// The name of a limit that refused the request; repeats.
pub const OUT_LIMITED: u8 = 87;
/// The name of a soft limit that the request exceeded; repeats.
pub const OUT_SOFT_LIMITED: u8 = 88;
/// The name of a limit that had no room for the request's key; repeats.
pub const OUT_OVERFLOWED: u8 = 89;
/// A `u32` count of keys, then the name of the limit whose count changed; repeats.
pub const OUT_KEYS: u8 = 90;
/// A `u32` index of an `IN_HEADER`, then the value to log in its place; repeats.
pub const OUT_REDACTED: u8 = 91;
/// `i64`: the time at which to close the request's connection.
pub const OUT_CLOSE_AT: u8 = 92;
/// The route's name. It starts a router's match, which replaces any earlier one.
pub const OUT_ROUTE_NAME: u8 = 93;
/// The port that the pattern read, or nothing.
pub const OUT_ROUTE_PORT: u8 = 94;
/// Fields to add to every later message about this request.
pub const OUT_ROUTE_FACTS: u8 = 95;
/// The host and port to dial. Absent if there is no such route or port.
pub const OUT_ROUTE_UPSTREAM: u8 = 96;
/// Empty. What the request leads to is public.
pub const OUT_ROUTE_PUBLIC: u8 = 97;
/// The route's own limit.
pub const OUT_ROUTE_LIMIT: u8 = 98;
/// The start of the path that names the route, for the proxy to strip.
pub const OUT_ROUTE_PREFIX: u8 = 99;
/// The same as the client knows it, for `X-Forwarded-Prefix` and redirects.
pub const OUT_ROUTE_OUTER_PREFIX: u8 = 100;
/// Empty. The path is the prefix alone: redirect to it with a slash.
pub const OUT_ROUTE_BARE: u8 = 101;
/// The name of a key set to fetch again; repeats.
pub const OUT_NEED_KEYS: u8 = 102;
/// `u32`: send the request's body, if it has at most this many bytes.
pub const OUT_NEED_BODY: u8 = 103;
/// While the request runs, send this back as `IN_TICKET` whenever revocations, bounds or keys change.
/// It holds the credential.
pub const OUT_TICKET: u8 = 104;
/// `i64`: send the ticket back at this time too.
pub const OUT_REVIEW_AT: u8 = 105;
/// The id of the API key that was used; at most once a second for each.
pub const OUT_KEY_USED: u8 = 106;
/// A header to add to the response; repeats.
pub const OUT_ADD_REPLY_HEADER: u8 = 107;
/// The `Location` to answer with.
pub const OUT_REDIRECT: u8 = 108;
/// A question for the session service, as fields: `OUT_QUESTION`, `OUT_CACHE_TIME`, and an `OUT_SET_HEADER` for each
/// header to send; repeats.
pub const OUT_NEED_SESSION: u8 = 109;
/// What tells one question from another, and so what its answer may be cached by.
pub const OUT_QUESTION: u8 = 110;
/// Send this back as `IN_REPLY` before a response with any of the gate's `reply_headers` leaves.
pub const OUT_GUARD_REPLY: u8 = 111;
/// `i64`: how many nanoseconds old an answer may be.
pub const OUT_CACHE_TIME: u8 = 112;
/// The response is for one user. If it has any of the `caching_headers`, send this back as
/// `IN_PRIVATE_REPLY` before it leaves. If it has none, this is its `Cache-Control`.
pub const OUT_PRIVATE_REPLY: u8 = 113;
/// Beside `OUT_NEED_BODY`: an `OUT_LEDGER` value that charges nothing. If the ledger refuses it, the
/// host may send `IN_OVER_LIMIT` in place of the body.
pub const OUT_PROBE: u8 = 114;
/// In place of `OUT_ROUTE_UPSTREAM`: the route exists, but is not to be dialled.
pub const OUT_ROUTE_ASLEEP: u8 = 115;
/// `http`, `https` or `h2c`, if the route says how to speak to that port.
pub const OUT_ROUTE_PROTOCOL: u8 = 116;
/// A header to add to the response if this gate or any later one refuses the request; repeats.
pub const OUT_REFUSAL_HEADER: u8 = 117;
/// A slot to hold under a `concurrent` limit until the request ends: a 16-byte key, the `u32` number
/// of slots, a `u8` that is 1 if the limit is soft, and its name; repeats. Send them all to the ledger
/// as `LEDGER_PLACE`s, before any `OUT_LEDGER`. Beside `OUT_NEED_BODY`, add `LEDGER_PROBE`.
pub const OUT_PLACE: u8 = 118;
/// `i64`: when the route was created, which tells it from a later one of the same name.
pub const OUT_ROUTE_CREATED: u8 = 119;
/// Beside `OUT_QUESTION`: what an answer that repeats `X-Tidepool-Audience` may be cached by, and
/// sent back with. It is the same for the cookie's other methods and URLs.
pub const OUT_SHARED_QUESTION: u8 = 120;
/// A refusal's cause that only the operator can mend, for the log.
pub const OUT_PROBLEM: u8 = 121;
/// Empty, beside an `OUT_ADD_REPLY_HEADER` for `Content-Security-Policy`. To a response with
/// `X-Frame-Options`, do not add that policy, but send it back as `IN_FRAME_POLICY`.
pub const OUT_FRAME_POLICY_YIELDS: u8 = 122;
/// Empty, from a scrub gate. If the route is asleep or does not answer, do not wake it for this request.
pub const OUT_NO_WAKE: u8 = 123;
/// Empty, from a scrub gate. The request does not show that anyone uses the route.
pub const OUT_NO_ACTIVITY: u8 = 124;

/// One limit to charge: a 16-byte key, the `i64` nanoseconds that a request costs, the `u32` burst,
/// a `u8` that is 1 if it is soft, and its name; repeats.
pub const LEDGER_CHARGE: u8 = 128;
/// `u8`: which `RateLimit` headers to answer with. A message with this is one that hosts may share.
pub const LEDGER_HEADERS: u8 = 129;
/// Empty. Answer, but charge nothing.
pub const LEDGER_PROBE: u8 = 130;
/// Reserved.
pub const LEDGER_PEEK: u8 = 131;
/// A `u8` index of a charge, then the `i64` nanoseconds until its bucket is full; repeats.
pub const LEDGER_DEBT: u8 = 132;
/// The name of a limit that holds `max_limit_keys` keys; repeats.
pub const LEDGER_FULL: u8 = 133;
/// The fingerprints of credentials that are yet to be verified. The answer has an `OUT_CARRY`.
pub const LEDGER_SCREEN: u8 = 134;
/// The fingerprint of a credential that has been verified.
pub const LEDGER_REMEMBER: u8 = 135;
/// Empty. Drop some of the buckets that have refilled.
pub const LEDGER_SWEEP: u8 = 136;
/// The latest `OUT_REMAINING` for this request. A pass that leaves more then comes with no headers.
pub const LEDGER_EARLIER_REMAINING: u8 = 137;
/// The `u8` index of an earlier charge, the `u32` amount to charge in place of 1, and a `u8` that is 1
/// if the limit carries debt; repeats. Such a charge fits while the bucket has any room, is made in
/// full even if the limit is soft and exceeded, and what goes past the burst stays owed.
pub const LEDGER_AMOUNT: u8 = 138;
/// An `OUT_PLACE` value, in a message with no charges; repeats. The slots are taken all or none.
pub const LEDGER_PLACE: u8 = 139;
/// Empty. The request has ended: give back the message's slots, which the ledger has passed.
pub const LEDGER_RELEASE: u8 = 140;
/// The 16-byte fingerprint of a failed attempt. The message's limits are charged only the first time.
pub const LEDGER_ATTEMPT: u8 = 141;
/// The request's quotas, reservations and usage. This and the next need `LEDGER_ACCOUNTS`.
pub const LEDGER_BILL: u8 = 142;
/// What a call to a model has used.
pub const LEDGER_REPORT: u8 = 143;
/// The `u32` number of open accounts, then the `u32` most keys of one quota.
pub const LEDGER_ACCOUNTS: u8 = 144;
/// Empty. Hosts share the accounts: if their store has a say, answer `OUTCOME_NEED` with any `OUT_UPDATES`.
pub const LEDGER_PLAN: u8 = 145;
/// Answers that: the store's reply as `i64`s, or nothing if it gave none.
pub const LEDGER_STORE_REPLY: u8 = 146;

/// Whom the route is open to on this port, and until when.
pub const OUT_ROUTE_SHARES: u8 = 160;
/// A message for the route table, whose `OUT_ROUTE_SHARES` answers it.
pub const OUT_NEED_SHARES: u8 = 161;
/// A `u8` that is 1 if the host must first catch up with other nodes, then the key of a record to send.
pub const OUT_NEED_SIGN_IN: u8 = 162;
/// Empty. Send `IN_RANDOM`.
pub const OUT_NEED_RANDOM: u8 = 163;
/// HTML to send in place of `OUT_BODY`.
pub const OUT_PAGE: u8 = 164;
/// Empty. Apply what other nodes have stored, as often as you can afford, and send `IN_CAUGHT_UP`.
pub const OUT_NEED_CATCH_UP: u8 = 165;

/// An earlier gate's `OUT_OWN_AMOUNTS`.
pub const IN_OWN_AMOUNTS: u8 = 170;
/// `u16`: a refusal's status, as a message's first field, for any gate. With its `OUT_REASON`, its
/// `OUT_MESSAGE` and the request's `IN_PATH`, it is answered with an `OUT_BODY` for a model's clients.
pub const IN_REFUSAL: u8 = 171;
/// As `OUT_NEED_BODY`, with no probe, but give the body to the `OUT_READER` beside it, piece by piece.
pub const OUT_NEED_PROMPT: u8 = 172;
/// All that is remembered of a prompt or a reply so far. A pass has one if the request is a call to a model.
/// An answer about a reply has none once the rest is to pass unread.
pub const OUT_READER: u8 = 173;
/// What the client gets in place of the piece.
pub const OUT_PIECE: u8 = 174;
/// Empty. End the reply after that.
pub const OUT_CUT: u8 = 175;
/// An edit to the request's body: a `u32` offset, the `u32` number of bytes to remove there, then those to insert.
pub const OUT_SPLICE: u8 = 176;
/// Empty. The reply is a stream, whose pieces may be replaced.
pub const OUT_STREAM: u8 = 177;
/// The caller's own amounts, for later gates.
pub const OUT_OWN_AMOUNTS: u8 = 178;
/// A header to set on the response, in place of the upstream's; repeats.
pub const OUT_TOKEN_HEADER: u8 = 179;
/// JSON for the store that hosts share. Send it after any `OUT_LEDGER` beside it, which is for that store too.
pub const OUT_UPDATES: u8 = 180;
/// The name of a sheet that those updates are for; repeats.
pub const OUT_SHEET: u8 = 181;
/// From the ledger, for the reader of a call's reply.
pub const OUT_PROGRESS: u8 = 182;
/// Beside `OUT_NEED_PROMPT`: an `OUT_PLACE` to take for each MiB after the first, and to hold until the body has
/// been read. If the ledger refuses one, send `IN_OVER_LIMIT`.
pub const OUT_PROMPT_ROOM: u8 = 183;

/// Reserved. A host needs one ledger, and never has a second copy of it.
pub const LEDGER_SHARDS: u8 = 16;
