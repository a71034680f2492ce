//! The wire format, written apart from the core's own reader and writer.

use tidepool_core::abi::tags::*;

/// Of two fields that do not repeat, the later counts.
#[derive(Debug, Clone, Default)]
pub struct Message(pub Vec<u8>);

pub fn get(target: &str) -> Message {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    Message::default().with(IN_PATH, path).with(IN_QUERY, query).with(IN_METHOD, "GET").client("192.0.2.1")
}

pub fn bearer(token: &str) -> Message {
    get("/").bearer(token)
}

/// A browser on its way to a page of `http://edge.example`.
pub fn page(target: &str) -> Message {
    get(target).host("edge.example").header("Sec-Fetch-Mode", "navigate")
}

pub fn websocket(target: &str) -> Message {
    get(target).header("Upgrade", "websocket")
}

/// With its body, as if the gate had asked for it.
pub fn post_json(target: &str, body: impl AsRef<[u8]>) -> Message {
    get(target).method("POST").header("Content-Type", "application/json").with(IN_BODY, body)
}

pub fn preflight(target: &str) -> Message {
    let request = get(target).with(IN_METHOD, "OPTIONS").header("Origin", "https://app.example");
    request.header("Access-Control-Request-Method", "POST")
}

impl Message {
    pub fn with(mut self, tag: u8, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.0.push(tag);
        self.0.extend((value.len() as u32).to_le_bytes());
        self.0.extend(value);
        self
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        self.with(IN_HEADER, format!("{name}:{value}"))
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    pub fn client(self, address: &str) -> Self {
        self.with(IN_CLIENT, address)
    }

    pub fn method(self, method: &str) -> Self {
        self.with(IN_METHOD, method)
    }

    pub fn host(self, host: &str) -> Self {
        self.with(IN_HOST, host)
    }

    pub fn headers(self, headers: &[(&str, &str)]) -> Self {
        headers.iter().fold(self, |message, (name, value)| message.header(name, value))
    }

    /// Adds what a router read.
    pub fn routed(mut self, routing: &Reply) -> Self {
        self.0.extend(routing.all(OUT_ROUTE_FACTS).concat());
        self
    }

    /// Adds the session service's answer to one of [`Reply::questions`].
    pub fn answer(self, question: &Reply, status: u16, asked: i64, headers: &[(&str, &str)]) -> Self {
        let fields = Self::default().with(OUT_QUESTION, question.all(OUT_QUESTION)[0]).headers(headers);
        self.with(IN_SESSION_ANSWER, [&status.to_le_bytes()[..], &asked.to_le_bytes(), &fields.0].concat())
    }

    /// Adds what a ledger asked to have carried.
    pub fn carrying(mut self, reply: &Reply) -> Self {
        self.0.extend(reply.all(OUT_CARRY).concat());
        self
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reply {
    pub outcome: u8,
    pub fields: Vec<(u8, Vec<u8>)>,
}

impl Reply {
    pub fn parse(bytes: &[u8]) -> Self {
        let (mut rest, mut fields) = (&bytes[1..], Vec::new());
        while let Some((&tag, after)) = rest.split_first() {
            let (length, after) = after.split_first_chunk().expect("a field has a length");
            let (value, after) = after.split_at(u32::from_le_bytes(*length) as usize);
            fields.push((tag, value.to_vec()));
            rest = after;
        }
        Self { outcome: bytes[0], fields }
    }

    /// `pass`, `need`, `redirect`, or the refusal's code.
    pub fn code(&self) -> String {
        match self.outcome {
            OUTCOME_PASS => "pass".into(),
            OUTCOME_NEED => "need".into(),
            OUTCOME_REDIRECT => "redirect".into(),
            _ => self.text(OUT_REASON).expect("a refusal has a reason").into(),
        }
    }

    pub fn passes(&self) -> bool {
        self.outcome == OUTCOME_PASS
    }

    pub fn status(&self) -> Option<u16> {
        self.all(OUT_STATUS).pop().map(|bytes| u16::from_le_bytes(bytes.try_into().unwrap()))
    }

    pub fn has(&self, tag: u8) -> bool {
        !self.all(tag).is_empty()
    }

    pub fn all(&self, tag: u8) -> Vec<&[u8]> {
        self.fields.iter().filter(|(own, _)| *own == tag).map(|(_, value)| &value[..]).collect()
    }

    pub fn texts(&self, tag: u8) -> Vec<&str> {
        self.all(tag).into_iter().map(|value| str::from_utf8(value).unwrap()).collect()
    }

    pub fn text(&self, tag: u8) -> Option<&str> {
        self.texts(tag).pop()
    }

    pub fn upstream_header(&self, name: &str) -> Option<&str> {
        self.header(OUT_SET_HEADER, name)
    }

    pub fn reply_header(&self, name: &str) -> Option<&str> {
        self.header(OUT_REPLY_HEADER, name)
    }

    pub fn time(&self, tag: u8) -> Option<i64> {
        self.all(tag).pop().map(|bytes| i64::from_le_bytes(bytes.try_into().unwrap()))
    }

    pub fn set_cookies(&self) -> Vec<&str> {
        self.texts(OUT_ADD_REPLY_HEADER).into_iter().filter_map(|header| header.strip_prefix("Set-Cookie:")).collect()
    }

    /// The first cookie that it sets, as a browser sends it back.
    pub fn cookie(&self) -> &str {
        self.set_cookies().first().and_then(|cookie| cookie.split(';').next()).expect("it sets a cookie")
    }

    /// The values of a header that had `sent`, once the edits are made.
    pub fn edited<'a>(&'a self, name: &str, sent: &[&'a [u8]]) -> Vec<&'a [u8]> {
        let mut values = sent.to_vec();
        for (tag, field) in &self.fields {
            match (*tag, field.strip_prefix(name.as_bytes())) {
                (OUT_REMOVE_HEADER | OUT_TAKE_HEADER, Some([])) => values.clear(),
                (OUT_ADD_HEADER, Some([b':', value @ ..])) => values.push(value),
                _ => {}
            }
        }
        values
    }

    /// The fields of each `OUT_NEED_SESSION`.
    pub fn questions(&self) -> Vec<Self> {
        self.all(OUT_NEED_SESSION).into_iter().map(|fields| Self::parse(&[&[OUTCOME_NEED], fields].concat())).collect()
    }

    /// The message in each `OUT_LEDGER` field.
    pub fn for_ledger(&self) -> Vec<Message> {
        self.all(OUT_LEDGER).into_iter().map(|field| Message(field.strip_prefix(&[1, 0]).unwrap().to_vec())).collect()
    }

    fn header(&self, tag: u8, name: &str) -> Option<&str> {
        let headers = self.texts(tag).into_iter().filter_map(|header| header.split_once(':'));
        headers.filter(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value).next_back()
    }
}
