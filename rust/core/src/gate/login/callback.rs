//! `/callback`: the provider's answer becomes a stored sign-in.

use super::errand::{Errand, Once, Stop};
use super::held::Held;
use super::reply::{Reply, Trouble};
use super::start::AFTER_CALLBACK;
use super::{Answer, Visit, pages};
use crate::base::digest::Digest;
use crate::base::time::SECOND;
use crate::credential::sign_in::cookies::{Mark, SIGN_INS, TIME_TO_SIGN_IN, lifetime_until};
use crate::credential::sign_in::{Attempt, HeldSignIn, Return, Sealed, SignIn, SignInChange, SignInId};
use crate::http::query;
use crate::http::refusal::Reason;
use crate::limit::{Charge, Rate, Rates, address_key};

/// Anyone can come with a made-up code, which costs the provider a call. Each node lets so many
/// fail, as an interval and a burst: for one address, and for all.
const FAILURES_OF_ADDRESS: (i64, u32) = (3 * SECOND, 20);
const FAILURES_OF_ALL: (i64, u32) = (SECOND / 10, 200);
/// Each that succeeds is stored, and may end the user's oldest.
const SIGN_INS_OF_USER: (i64, u32) = (10 * SECOND, 100);

const BUSY: &str = "the provider answers too slowly for the sign-ins that are waiting; check its health";
const UNLISTED_GROUPS: &str = "the provider has left out the groups of a user who has too many, so allow refused them; \
    at Entra, send only the groups that are assigned to the application";

impl Visit<'_, '_> {
    pub(super) fn callback(&self) -> Answer {
        let attempt = self.parameter("state").and_then(|state| Attempt::unseal(state.as_bytes(), &self.edge.keys));
        let attempt = attempt.ok_or_else(|| self.trouble(Trouble::NotGenuine))?;
        let trouble = |trouble| self.trouble_before(trouble, attempt.back.as_ref().map(Return::url));
        if attempt.expires <= self.now {
            return Err(trouble(Trouble::TooLate));
        }
        let mark = Mark::with_hash(&attempt.browser, self.request, self.rules.address.is_https);
        let mark = mark.ok_or_else(|| trouble(Trouble::OtherBrowser))?;
        let key = self.edge.seed.key(&[b"sign-in", attempt.id.as_bytes()]);
        let once = Once { name: "sign-in callbacks", key, lifetime: TIME_TO_SIGN_IN };

        // After the turn, so that a flood cannot pass the probe all at once.
        self.run::<()>(Errand::AwaitTurn)?.map_err(|failure| trouble(Trouble::ProviderDown(BUSY, failure.message)))?;
        if !self.charge(self.failures(true))? {
            return Err(trouble(Trouble::TooMany));
        }
        if !self.is_first(&once, true)? {
            return Err(trouble(Trouble::UsedBefore));
        }
        let checked = self.identify(&attempt, &mark)?.map_err(trouble).and_then(|own| self.check_may_sign_in(own));
        if let Err(Stop::Reply(_)) = checked {
            self.charge(self.failures(false))?;
        }
        let sign_in = checked?;
        if !self.is_first(&once, false)? {
            return Err(trouble(Trouble::UsedBefore));
        }

        let cookies = self.keep(sign_in)?;
        let back =
            attempt.back.map(|back| back.seal(&self.edge.keys)).transpose().map_err(|refusal| self.refused(refusal))?;
        let parameters: Vec<_> =
            back.as_deref().map(|back| ("return", back)).into_iter().chain([(AFTER_CALLBACK, "1")]).collect();
        Ok(Reply::redirect(query::append(&self.rules.url_of("/start"), &parameters)).with_cookies(cookies))
    }

    /// They are counted on this node alone, so that a stranger stores nothing.
    fn failures(&self, is_probe: bool) -> Rates<'static> {
        let charges = [
            charge(
                "failed sign-ins of an address",
                address_key(self.request.client, &self.edge.seed),
                FAILURES_OF_ADDRESS,
            ),
            charge("failed sign-ins", self.edge.seed.key(&[b"failed sign-ins"]), FAILURES_OF_ALL),
        ];
        Rates { charges: charges.into_iter().flatten().collect(), is_probe, ..Rates::default() }
    }

    fn check_may_sign_in(&self, sign_in: SignIn) -> Answer<SignIn> {
        let (account, person) = self.rules.account_of(&sign_in).ok_or_else(|| self.trouble(Trouble::NotGenuine))?;
        // It is newer than every revocation, so only a ban hits it.
        if self.is_revoked(&sign_in, &account) {
            return Err(self.trouble(Trouble::Banned));
        }
        if !self.rules.allows(&person) {
            let mut reply = Reply::refusal(Reason::NotShared, pages::not_allowed(&account));
            if account.has_unlisted_groups {
                reply = reply.with_problem(UNLISTED_GROUPS, sign_in.user);
            }
            return Err(Stop::Reply(reply));
        }
        let charges =
            charge("sign-ins of a user", self.edge.seed.key(&[b"user", sign_in.user.as_bytes()]), SIGN_INS_OF_USER);
        match self.charge(Rates { charges: charges.into_iter().collect(), ..Rates::default() })? {
            true => Ok(sign_in),
            false => Err(self.trouble(Trouble::TooMany)),
        }
    }

    /// Stores the sign-in, unless another tab has just done that. Returns the `Set-Cookie` values.
    fn keep(&self, sign_in: SignIn) -> Answer<Vec<String>> {
        let staying: Vec<Held> = self.held()?.into_iter().filter(|held| held.sign_in.user == sign_in.user).collect();
        if staying.iter().any(|held| held.sign_in.sid == sign_in.sid) {
            return Ok(Vec::new());
        }
        let staying: Vec<SignInId> = staying.iter().map(|held| held.id).collect();
        // The others are ended, since a sign-in whose cookie is gone could not be signed out.
        let had = self.held_ids().into_iter().filter(|id| !staying.contains(id)).collect();
        let (id, lifetime) =
            (SignInId::new(&sign_in.user, self.progress.random[0]), lifetime_until(sign_in.expires, self.now));
        self.run_at_store::<()>(Errand::ChangeSignIns { change: SignInChange::Begin { id, sign_in, had } })?;
        let value = HeldSignIn { id }.seal(&self.edge.keys).map_err(|refusal| self.refused(refusal))?;
        Ok([SIGN_INS.set(&self.cookie_name_of(id), &value, lifetime, self.request), self.clear_all_but(&staying)]
            .concat())
    }
}

fn charge(name: &'static str, key: Digest, (interval, burst): (i64, u32)) -> Option<Charge<'static>> {
    Some(Charge::new(name.as_bytes(), key, Rate::new(interval, burst)?))
}
