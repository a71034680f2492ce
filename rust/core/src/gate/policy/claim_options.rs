//! Reads the options of `tidepool_auth` that are about a token's claims.

use super::arguments::{each, fixed};
use super::spec::{ClaimSpec, PolicySpec, RequiredClaimSpec};
use crate::base::error::{Error, Result};
use crate::base::json::{ClaimPath, Claims};
use crate::credential::identity::{ClaimRules, Requirement};
use crate::credential::keys::{OpenIssuer, is_for_many_tenants};
use crate::http::header;
use crate::http::template::Template;

const OWN_PLACEHOLDERS: [&str; 4] = ["id", "scopes", "audience", "method"];

pub(super) fn claim_rules(spec: &PolicySpec) -> Result<ClaimRules> {
    let exact = spec.require_claim.iter().map(|rule| requirement(rule, false));
    let user = spec.user_claim.clone().filter(|claim| claim != "sub");
    let rules = ClaimRules {
        user: each("user_claim", user.as_slice(), claim_path)?.pop(),
        audience: each("audience_claim", &spec.audience_claim, claim_path)?,
        scopes: each("scope_claim", &spec.scope_claim, claim_path)?,
        forwarded: each("claim", &Vec::from_iter(spec.claims.iter().map(|line| line.claim.clone())), claim_path)?,
        required: exact
            .chain(spec.require_claim_prefix.iter().map(|rule| requirement(rule, true)))
            .collect::<Result<_>>()?,
        types: each("require_type", &spec.require_type, required_type)?,
    };
    if spec.audience.is_empty() && !spec.audience_claim.is_empty() {
        return Err(Error::option(
            "audience_claim",
            &spec.audience_claim[0],
            "add audience, with the value that it must have",
        ));
    }
    let for_many = spec.issuers.iter().find(|issuer| is_for_many_tenants(issuer));
    if let Some(issuer) = for_many.filter(|_| !spec.audience.is_empty() && !rules.limits_tenants()) {
        let problem =
            format!("anyone can make a tenant of {issuer}; say which may come in: require_claim tid TENANT_ID...");
        return Err(Error::option("audience", &spec.audience[0], problem));
    }
    let by_name = spec.issuers.iter().filter_map(|issuer| OpenIssuer::named(issuer));
    let mut open = by_name.chain(spec.key_sets.iter().filter_map(|url| OpenIssuer::with_key_set(url)));
    if let Some(issuer) = open.find(|issuer| !spec.audience.is_empty() && !rules.limits_owners(issuer)) {
        let problem = format!("anyone can get a token from {}; say whose may come in: {}", issuer.name, issuer.example);
        return Err(Error::option("audience", &spec.audience[0], problem));
    }
    Ok(rules)
}

fn claim_path(text: &str) -> std::result::Result<ClaimPath, &'static str> {
    ClaimPath::parse(fixed(text)?)
}

fn requirement(rule: &RequiredClaimSpec, is_prefix: bool) -> Result<Requirement> {
    let mistake =
        |problem| Error::option(if is_prefix { "require_claim_prefix" } else { "require_claim" }, &rule.claim, problem);
    if rule.values.is_empty() {
        return Err(mistake("add the values that it may have"));
    }
    if is_prefix && rule.values.iter().any(String::is_empty) {
        return Err(mistake("every value starts with an empty prefix; give a longer one"));
    }
    let path = claim_path(&rule.claim).map_err(mistake)?;
    let values =
        rule.values.iter().map(|value| Template::parse_value(value).map_err(mistake)).collect::<Result<_>>()?;
    Ok(Requirement { claim: rule.claim.clone(), path, values, is_prefix })
}

fn required_type(text: &str) -> std::result::Result<String, &'static str> {
    let is_logout = Claims::parse(b"{}").is_some_and(|none| ClaimRules::check_is_no_logout(text, &none).is_err());
    if text.is_empty() || is_logout {
        return Err("give the typ of a credential, such as at+jwt");
    }
    fixed(text).map(str::to_owned)
}

pub(super) fn claim_outputs(lines: &[ClaimSpec]) -> Result<Vec<(String, Option<String>)>> {
    const FRAMING: [&str; 7] =
        ["Host", "Connection", "Upgrade", "Content-Length", "Transfer-Encoding", "Cookie", "Authorization"];
    let mut outputs: Vec<(String, Option<String>)> = Vec::new();
    for line in lines {
        let mistake = |problem: String| Err(Error::option("claim", &line.claim, problem));
        let header = line.header.as_deref().filter(|name| !name.is_empty()).map(header::canonical);
        if line.name.is_empty() || line.name.contains(['{', '}', '<']) || OWN_PLACEHOLDERS.contains(&line.name.as_str())
        {
            return mistake(format!("{:?} cannot name a placeholder of yours; choose another name", line.name));
        }
        if let Some(name) = header.as_deref()
            && (!header::is_token(name) || FRAMING.contains(&name) || header::IDENTITY.contains(&name))
        {
            return mistake(format!("{name} cannot carry a claim; choose another header, such as X-Tenant"));
        }
        if outputs.iter().any(|(name, other)| *name == line.name || (header.is_some() && *other == header)) {
            return mistake("its name or header is used by another claim line; choose another".into());
        }
        outputs.push((line.name.clone(), header));
    }
    Ok(outputs)
}
