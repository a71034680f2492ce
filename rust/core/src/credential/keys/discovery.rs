//! OpenID Connect discovery. The host fetches; this says what to fetch, and what to believe.

use super::tenant;
use crate::base::error::{Error, Result};
use crate::base::text::decode_file;
use crate::http::origin::Origin;
use serde::{Deserialize, Serialize};

/// An `oidc` option.
#[derive(Serialize)]
pub struct Provider {
    /// The `iss` of its tokens.
    pub issuer: String,
    pub document_url: String,
}

impl Provider {
    pub fn new(url: &str) -> Result<Self> {
        const DOCUMENT: &str = "/.well-known/openid-configuration";
        if scheme_of(url).is_none() || url.contains(['?', '#', '@']) {
            return Err(Error::invalid(
                "give the issuer's URL as its tokens' iss has it, such as https://id.example.com",
            ));
        }
        if let Some(issuer) = url.trim_end_matches('/').strip_suffix(DOCUMENT) {
            return Err(Error::invalid(format!("give the issuer's URL alone, as its tokens' iss has it: {issuer}")));
        }
        let document_url = format!("{}{DOCUMENT}", tenant::url_of(url).trim_end_matches('/'));
        Ok(Self { issuer: tenant::issuer_at(url), document_url })
    }

    /// The URL of the key set that a discovery document names.
    pub fn key_set_url(&self, document: &[u8]) -> Result<String> {
        #[derive(Deserialize)]
        struct Document {
            issuer: String,
            jwks_uri: String,
        }
        let text = decode_file(document)?;
        if !text.trim_start().starts_with('{') {
            return Err(Error::invalid("it is not a JSON object"));
        }
        let Document { issuer, jwks_uri } =
            serde_json::from_str(&text).map_err(|error| Error::invalid(format!("it cannot be read: {error}")))?;
        if issuer != self.issuer {
            let (shown, wanted) = (issuer.chars().take(200).collect::<String>(), &self.issuer);
            return Err(Error::invalid(format!(
                "its issuer is {shown:?}, not {wanted:?}; if that is the provider you mean, give oidc exactly that"
            )));
        }
        match (scheme_of(&self.document_url), scheme_of(&jwks_uri)) {
            (_, None) => Err(Error::invalid("its jwks_uri is no http or https URL")),
            (Some("https"), Some("http")) => Err(Error::invalid("its jwks_uri leads away from HTTPS")),
            _ => Ok(jwks_uri),
        }
    }
}

fn scheme_of(url: &str) -> Option<&'static str> {
    let origin = Origin::of(url.as_bytes()).filter(|_| url.bytes().all(|byte| byte.is_ascii_graphic()))?;
    ["https", "http"]
        .into_iter()
        .find(|scheme| origin.0.strip_prefix(scheme.as_bytes()).is_some_and(|rest| rest.starts_with(b":")))
}
