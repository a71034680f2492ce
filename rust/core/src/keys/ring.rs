//! The keys of one block, grouped by the issuers that they speak for.

use super::public::PublicKey;
use super::{KeySet, Origin, Secret};
use crate::error::{Error, Result};
use crate::object::Links;
use crate::refusal::{Reason, Refusal};
use crate::text::Bytes;
use crate::token::Jwt;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeyringSpec {
    /// The keys outside any `issuer` block.
    pub general: GroupSpec,
    pub by_issuer: Vec<GroupSpec>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GroupSpec {
    pub issuers: Vec<String>,
    pub secrets: Vec<Bytes>,
    /// Indexes into the object's links.
    pub sets: Vec<usize>,
}

#[derive(Clone, Default)]
pub struct Keyring {
    general: Group,
    by_issuer: Vec<Group>,
}

#[derive(Clone, Default)]
struct Group {
    issuers: Vec<String>,
    secrets: Vec<Secret>,
    sets: Vec<Arc<KeySet>>,
}

impl Keyring {
    pub fn new(spec: KeyringSpec, links: &Links) -> Result<Self> {
        let group = |spec: GroupSpec| -> Result<Group> {
            if spec.issuers.iter().any(String::is_empty) {
                return Err(Error::option("issuer", "", "it is empty; name the tokens' iss"));
            }
            Ok(Group {
                issuers: spec.issuers,
                secrets: spec.secrets.iter().map(|key| Secret::new(&key.0)).collect::<Result<_>>()?,
                sets: spec.sets.iter().map(|&index| links.key_set(index)).collect::<Result<_>>()?,
            })
        };
        let by_issuer = spec.by_issuer.into_iter().map(group).collect::<Result<_>>()?;
        Ok(Self { general: group(spec.general)?, by_issuer })
    }

    /// This keyring if it names any key; otherwise the global one, held to this one's issuers.
    pub fn or_inherit(self, global: &Self) -> Self {
        if self.groups().any(Group::has_keys) {
            return self;
        }
        let mut inherited = global.clone();
        let wanted = self.general.issuers;
        if !wanted.is_empty() {
            inherited.by_issuer.retain(|group| group.issuers.iter().any(|issuer| wanted.contains(issuer)));
            let has_own_keys = |issuer: &String| global.by_issuer.iter().any(|group| group.names(Some(issuer)));
            inherited.general.issuers = wanted.into_iter().filter(|issuer| !has_own_keys(issuer)).collect();
            if inherited.general.issuers.is_empty() {
                inherited.general = Group::default();
            }
        }
        inherited
    }

    /// Changes whenever a key does.
    pub fn generation(&self) -> u64 {
        self.groups().flat_map(|group| &group.sets).map(|set| set.generation()).sum()
    }

    /// Every secret with the issuer that it signs as. The first one signs.
    pub fn secrets(&self) -> impl Iterator<Item = (Secret, Option<&str>)> {
        self.groups().flat_map(|group| {
            let generated = group.sets.iter().filter_map(|set| set.keys().as_ref()?.secret.clone());
            let issuer = group.issuers.first().map(String::as_str);
            group.secrets.iter().cloned().chain(generated).map(move |secret| (secret, issuer))
        })
    }

    pub fn verify(&self, jwt: &Jwt, issuer: Option<&str>) -> std::result::Result<(), Refusal> {
        let (algorithm, message, signature) = (jwt.algorithm, jwt.signed, &jwt.signature[..]);
        let mut refusal = Reason::WrongIssuer.because("the token's iss is not an accepted issuer");
        let (mut tried, mut unavailable) = (false, false);
        for group in self.groups_for(issuer) {
            refusal = Reason::UnknownKey.because("no key fits the token's alg and kid");
            let mut by_secret = |secret: &Secret| {
                tried = true;
                secret.verify(algorithm, message, signature)
            };
            if algorithm.is_hmac() {
                let generated = |set: &Arc<KeySet>| set.keys().iter().flat_map(|keys| &keys.secret).any(&mut by_secret);
                if group.sets.iter().any(generated) || group.secrets.iter().any(&mut by_secret) {
                    return Ok(());
                }
                continue;
            }
            for set in group.sets.iter().filter(|set| set.origin != Origin::Generated) {
                let keys = set.keys();
                unavailable |= keys.is_none();
                let public = keys.iter().flat_map(|keys| &keys.public);
                for key in public.filter_map(|key| key.fitting(algorithm, jwt.kid.as_deref())) {
                    tried = true;
                    if key.verify(message, signature) {
                        return Ok(());
                    }
                }
            }
        }
        Err(match (unavailable, tried) {
            (true, _) => Reason::Unavailable.because("the keys cannot be had; try again shortly"),
            (false, true) => Reason::BadSignature.because("the token's signature does not match"),
            (false, false) => refusal,
        })
    }

    /// The remote sets that might hold the key of a token that did not verify, once fetched again.
    pub fn worth_fetching(&self, jwt: &Jwt, issuer: Option<&str>) -> Vec<Arc<KeySet>> {
        let knows_key = |set: &KeySet| {
            let is_named = |key: &PublicKey| jwt.kid.is_some() && key.id == jwt.kid;
            set.keys().iter().flat_map(|keys| &keys.public).any(is_named)
        };
        let sets = self.groups_for(issuer).flat_map(|group| &group.sets);
        sets.filter(|set| set.origin == Origin::Jwks && !jwt.algorithm.is_hmac() && !knows_key(set)).cloned().collect()
    }

    /// An issuer with keys of its own is out of the general keys' reach, or their holder could
    /// pass for its users.
    fn groups_for<'a>(&'a self, issuer: Option<&'a str>) -> impl Iterator<Item = &'a Group> {
        let own = self.by_issuer.iter().filter(move |group| group.names(issuer));
        let is_open = self.general.issuers.is_empty()
            && own.clone().next().is_none()
            && (self.by_issuer.is_empty()
                || self.general.has_configured_keys()
                || (issuer.is_none() && self.general.has_keys()));
        own.chain((is_open || self.general.names(issuer)).then_some(&self.general))
    }

    fn groups(&self) -> impl Iterator<Item = &Group> {
        std::iter::once(&self.general).chain(&self.by_issuer)
    }
}

impl Group {
    fn has_keys(&self) -> bool {
        !self.secrets.is_empty() || !self.sets.is_empty()
    }

    fn has_configured_keys(&self) -> bool {
        !self.secrets.is_empty() || self.sets.iter().any(|set| set.origin != Origin::Generated)
    }

    fn names(&self, issuer: Option<&str>) -> bool {
        self.issuers.iter().any(|own| Some(own.as_str()) == issuer)
    }
}
