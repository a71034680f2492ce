//! Names, ports, hosts and upstreams, each with one spelling.

use crate::base::error::{Error, Result};
use crate::http::cut;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const MAX_LABEL: usize = 63;
const MAX_HOST: usize = 253;
const FIRST_PORT: u16 = 1024;

pub fn is_name(text: &[u8]) -> bool {
    text.len() <= MAX_LABEL && text.first().is_some_and(u8::is_ascii_alphanumeric) && text.iter().all(fits_name)
}

pub fn fits_name(byte: &u8) -> bool {
    matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-')
}

pub fn check_name(name: &str) -> Result<()> {
    let rule = "use up to 63 lower-case letters, digits, _ and -, starting with a letter or digit";
    if is_name(name.as_bytes()) { Ok(()) } else { Err(Error::field("name", rule)) }
}

/// Six characters, with none that look alike.
pub fn random_name(mut random: u64) -> String {
    const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
    let mut next = || {
        random = random.rotate_right(5);
        char::from(ALPHABET[(random % 32) as usize])
    };
    (0..6).map(|_| next()).collect()
}

/// A forwarded port, written without a sign or leading zeros.
pub fn parse_port(text: &[u8]) -> Option<u16> {
    plain_number(text).filter(|&port| port >= FIRST_PORT)
}

pub fn check_port(field: &str, text: &str) -> Result<u16> {
    parse_port(text.as_bytes())
        .ok_or_else(|| Error::field(field, format!("a port is a number from {FIRST_PORT} to 65535")))
}

fn plain_number(text: &[u8]) -> Option<u16> {
    matches!(text, [b'1'..=b'9', ..]).then(|| str::from_utf8(text).ok()?.parse().ok())?
}

/// A request's host in lower case, without its port or final dot.
pub fn request_host(host: &[u8]) -> Vec<u8> {
    let name = cut(host, b':').0;
    name.strip_suffix(b".").unwrap_or(name).to_ascii_lowercase()
}

/// A DNS name, in lower case and without a final dot. One that ends in a number is none: resolvers
/// read `2130706433` and `0x7f.1` as addresses.
pub fn host_name(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..=MAX_LABEL).contains(&label.len()) && !label.starts_with('-') && label.as_bytes().iter().all(fits_name)
    };
    let last = name.rsplit('.').next()?;
    let is_number = match last.strip_prefix("0x") {
        Some(hex) => hex.bytes().all(|b| b.is_ascii_hexdigit()),
        None => last.bytes().all(|b| b.is_ascii_digit()),
    };
    (name.len() <= MAX_HOST && name.split('.').all(is_label) && !is_number).then_some(name)
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Address(IpAddr),
    Name(Box<str>),
}

/// A TCP host and port.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Upstream {
    pub host: Host,
    pub port: u16,
}

impl Upstream {
    pub fn with_port(&self, port: u16) -> Self {
        Self { host: self.host.clone(), port }
    }

    /// Appends the text that `Display` gives. Each routed request needs it, and `fmt` is slow for an address.
    pub(crate) fn append_to(&self, text: &mut Vec<u8>) {
        let Host::Address(IpAddr::V4(address)) = self.host else {
            return text.extend_from_slice(self.to_string().as_bytes());
        };
        for (octet, separator) in address.octets().into_iter().zip(*b"...:") {
            text.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
            text.push(separator);
        }
        text.extend_from_slice(itoa::Buffer::new().format(self.port).as_bytes());
    }
}

impl TryFrom<String> for Upstream {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        let parsed = text.rsplit_once(':').and_then(|(host, port)| {
            let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
                Some(address) => Host::Address(address.parse::<Ipv6Addr>().ok()?.to_canonical()),
                None => match host.parse::<Ipv4Addr>() {
                    Ok(address) => Host::Address(address.into()),
                    Err(_) => Host::Name(host_name(host)?.into()),
                },
            };
            Some(Self { host, port: plain_number(port.as_bytes())? })
        });
        parsed.ok_or("give a TCP host and port, such as 10.0.1.50:8080, with no scheme, path or placeholder")
    }
}

impl From<Upstream> for String {
    fn from(upstream: Upstream) -> Self {
        upstream.to_string()
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Address(IpAddr::V6(address)) => write!(f, "[{address}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}
