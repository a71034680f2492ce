//! Issuers that sign for anyone who has an account, with the audience that is asked of them. Only
//! a claim rule tells the operator's tokens from a stranger's.

pub struct OpenIssuer {
    pub name: &'static str,
    issuers: &'static [&'static str],
    key_sets: &'static [&'static str],
    /// The claims that say whose token it is.
    owner_claims: &'static [&'static str],
    /// How everyone's `sub` starts.
    common_prefix: &'static str,
    /// A rule that would do.
    pub example: &'static str,
}

/// A site may be for all who can sign in with such a provider, and says so with a rule on `iss`.
const SIGN_IN_CLAIMS: &[&str] = &["sub", "email", "hd", "iss"];

const ALL: [OpenIssuer; 8] = [
    OpenIssuer {
        name: "GitHub Actions",
        issuers: &["https://token.actions.githubusercontent.com"],
        key_sets: &["https://token.actions.githubusercontent.com/.well-known/jwks"],
        owner_claims: &[
            "sub",
            "repository",
            "repository_id",
            "repository_owner",
            "repository_owner_id",
            "enterprise",
            "enterprise_id",
            "actor",
            "actor_id",
            "workflow_ref",
        ],
        common_prefix: "repo:",
        example: "require_claim repository_id ID",
    },
    OpenIssuer {
        name: "gitlab.com",
        issuers: &["https://gitlab.com", "gitlab.com"],
        key_sets: &["https://gitlab.com/oauth/discovery/keys", "https://gitlab.com/-/jwks"],
        owner_claims: &[
            "sub",
            "project_id",
            "project_path",
            "namespace_id",
            "namespace_path",
            "user_id",
            "user_login",
            "user_email",
            "email",
            "groups_direct",
        ],
        common_prefix: "project_path:",
        example: "require_claim project_id ID",
    },
    OpenIssuer {
        name: "Google",
        issuers: &["https://accounts.google.com", "accounts.google.com"],
        key_sets: &[
            "https://www.googleapis.com/oauth2/v3/certs",
            "https://www.googleapis.com/oauth2/v2/certs",
            "https://www.googleapis.com/oauth2/v1/certs",
        ],
        owner_claims: SIGN_IN_CLAIMS,
        common_prefix: "",
        example: "require_claim hd DOMAIN",
    },
    OpenIssuer {
        name: "Apple",
        issuers: &["https://appleid.apple.com"],
        key_sets: &["https://appleid.apple.com/auth/keys"],
        owner_claims: SIGN_IN_CLAIMS,
        common_prefix: "",
        example: "require_claim sub ID...",
    },
    OpenIssuer {
        name: "Entra",
        // That of personal accounts. The issuer for many tenants has a rule of its own.
        issuers: &["https://login.microsoftonline.com/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0"],
        key_sets: &[
            "https://login.microsoftonline.com/common/discovery/keys",
            "https://login.microsoftonline.com/consumers/discovery/v2.0/keys",
            "https://login.microsoftonline.com/common/discovery/v2.0/keys",
            "https://login.microsoftonline.com/organizations/discovery/v2.0/keys",
        ],
        owner_claims: &["sub", "oid", "tid", "iss"],
        common_prefix: "",
        example: "require_claim tid TENANT_ID...",
    },
    OpenIssuer {
        name: "Buildkite",
        issuers: &["https://agent.buildkite.com"],
        key_sets: &["https://agent.buildkite.com/.well-known/jwks"],
        owner_claims: &["sub", "organization_slug", "organization_id", "pipeline_id"],
        common_prefix: "organization:",
        example: "require_claim organization_slug NAME",
    },
    OpenIssuer {
        name: "HCP Terraform",
        issuers: &["https://app.terraform.io"],
        key_sets: &["https://app.terraform.io/.well-known/jwks"],
        owner_claims: &[
            "sub",
            "terraform_organization_id",
            "terraform_organization_name",
            "terraform_project_id",
            "terraform_workspace_id",
            "terraform_full_workspace",
        ],
        common_prefix: "organization:",
        example: "require_claim terraform_organization_id ID",
    },
    OpenIssuer {
        name: "Vercel",
        issuers: &["https://oidc.vercel.com"],
        key_sets: &["https://oidc.vercel.com/.well-known/jwks"],
        owner_claims: &["sub", "owner", "owner_id", "project_id"],
        common_prefix: "owner:",
        example: "require_claim owner_id ID",
    },
];

impl OpenIssuer {
    pub fn named(issuer: &str) -> Option<&'static Self> {
        ALL.iter().find(|own| is_among(own.issuers, issuer))
    }

    pub fn with_key_set(url: &str) -> Option<&'static Self> {
        ALL.iter().find(|own| is_among(own.key_sets, url))
    }

    pub fn names_owner(&self, claim: &str) -> bool {
        self.owner_claims.contains(&claim)
    }

    /// Whether a stranger can get a claim with this prefix as well. Only one that goes past the end
    /// of the owner's name rules that out: `acme` is also the start of `acme-fans`.
    pub fn is_common_prefix(&self, prefix: &[u8]) -> bool {
        let name_and_rest = prefix.strip_prefix(self.common_prefix.as_bytes()).unwrap_or(prefix);
        !name_and_rest.iter().any(|byte| b"/:".contains(byte))
    }
}

fn is_among(urls: &[&str], url: &str) -> bool {
    urls.iter().any(|own| own.eq_ignore_ascii_case(url.trim_end_matches('/')))
}
