//! Microsoft Entra's one issuer for many tenants, `https://login.microsoftonline.com/{tenantid}/v2.0`.

const TENANT: &str = "{tenantid}";

pub fn is_template(issuer: &str) -> bool {
    issuer.contains(TENANT)
}

/// The tenant id by which `issuer` fills the template, if it does.
pub(super) fn tenant_in<'a>(issuer: &'a str, template: &str) -> Option<&'a str> {
    let (start, end) = template.split_once(TENANT)?;
    issuer.strip_prefix(start)?.strip_suffix(end).filter(|tenant| is_guid(tenant))
}

fn is_guid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

/// The issuer that a provider at this URL must claim: the URL itself, unless it is one of Entra's for many tenants.
pub(super) fn issuer_at(url: &str) -> String {
    for shared in ["common", "organizations"] {
        if let Some(start) = url.trim_end_matches('/').strip_suffix(&format!("/{shared}/v2.0")) {
            return format!("{start}/{TENANT}/v2.0");
        }
    }
    url.to_owned()
}

/// The other way round: a URL that can be asked.
pub(super) fn url_of(issuer: &str) -> String {
    issuer.replace(TENANT, "common")
}
