//! All of a host's counters. Its `now` is any clock that never goes back.

use super::accounts::{Accounts, Bill, Context, Progress, Report, Sharing, Size, Spent, Updates};
use super::gauge::Gauge;
use super::slots::Slots;
use super::table::{Found, Stored, Table};
use super::{Answer, Charge, Rate, Rates, Screen, Standing, Task, Verifiable};
use crate::base::digest::Digest;
use crate::base::error::{Error, Result};
use crate::http::refusal::{Reason, Refusal};
use quick_cache::unsync::Cache;
use smallvec::SmallVec;
use std::collections::BTreeMap;

/// How many verified credentials are remembered for `limit_failures`, at the most.
const KNOWN_CREDENTIALS: usize = 400_000;
/// The same for failed attempts. One that is forgotten counts again.
const COUNTED_ATTEMPTS: usize = 100_000;
const REPEATS: &[u8] = b"limit_failures repeats";
/// A limit's buckets are spread over several tables, since all requests wait while one grows.
const TABLES_PER_LIMIT: usize = 16;

const NO_ACCOUNTS: Refusal = Reason::Unavailable.because("the request could not be counted; try again");

/// A charge's bucket, and what the charge would do to it.
type Weighed = SmallVec<[(Found, Standing); 2]>;

pub struct Ledger {
    /// Requests overtake each other on their way here, and time going back would forgive debt.
    now: i64,
    limits: BTreeMap<Box<[u8]>, Box<[Table; TABLES_PER_LIMIT]>>,
    slots: Slots,
    /// By the host's number for each state folder.
    accounts: BTreeMap<u32, Accounts>,
    /// Kept here, not in the gates' caches, so that no answer depends on which copy of a gate a
    /// request drew.
    verified: Cache<Digest, ()>,
    counted: Cache<Digest, ()>,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            now: i64::MIN,
            limits: BTreeMap::new(),
            slots: Slots::default(),
            accounts: BTreeMap::new(),
            verified: Cache::new(KNOWN_CREDENTIALS),
            counted: Cache::new(COUNTED_ATTEMPTS),
        }
    }
}

impl Ledger {
    /// `full` names the limits that have as many keys as the host allows.
    pub fn answer<'a>(&mut self, task: &Task<'a>, full: &[&[u8]], now: i64) -> Answer<'a> {
        self.now = self.now.max(now);
        match task {
            Task::Charge(rates) => self.charge_once(rates, full),
            Task::Bill(rates, bill, context) => self
                .charge_with_bill(rates, bill, context, full)
                .unwrap_or_else(|| Answer { refused: Some(NO_ACCOUNTS.into()), ..Answer::default() }),
            Task::Report(report, context) => self.report(report, context, full),
            Task::Slots(action, slots) => self.slots.answer(*action, slots),
            Task::Screen(screen) => Answer { verifiable: Some(self.screen(screen)), ..Answer::default() },
            Task::Remember(fingerprint) => {
                self.verified.insert(*fingerprint, ());
                Answer::default()
            }
            Task::Sweep => self.sweep(full),
        }
    }

    /// Replaces any of that number.
    pub fn open_accounts(&mut self, number: u32, accounts: Accounts) {
        self.accounts.insert(number, accounts);
    }

    pub fn accounts(&mut self, number: u32) -> Result<&mut Accounts> {
        self.accounts.get_mut(&number).ok_or_else(|| Error::unavailable("the state folder is no longer in use"))
    }

    /// The reservations that the shared store is to keep.
    pub fn renewals(&mut self, number: u32, with_released: bool) -> Result<Vec<Updates>> {
        let now = self.now;
        Ok(self.accounts(number)?.renewals(with_released, now))
    }

    /// Settles the running calls by what they last reported.
    pub fn end_calls(&mut self, number: u32) -> Result<()> {
        let now = self.now;
        self.accounts(number).map(|accounts| accounts.end_calls(now))
    }

    pub fn close_accounts(&mut self, number: u32) {
        self.accounts.remove(&number);
    }

    /// A repeat is no new guess. It still costs a signature check, so repeats have an allowance of their own.
    fn charge_once<'a>(&mut self, rates: &Rates<'a>, full: &[&[u8]]) -> Answer<'a> {
        let Some(attempt) = rates.attempt else { return self.charge(rates, full) };
        let is_repeat = self.counted.get(&attempt).is_some();
        // Past the limit a repeat is refused too, or anyone could test for free what a neighbour has sent.
        let answer = self.charge(&Rates { is_probe: rates.is_probe || is_repeat, ..rates.clone() }, full);
        if answer.refused.is_some() {
            return answer;
        }
        if is_repeat {
            let charges = rates.charges.iter().map(|own| Charge::new(REPEATS, own.key, Rate::FOR_REPEATS)).collect();
            return self.charge(&Rates { charges, ..rates.clone() }, full);
        }
        if !rates.is_probe {
            self.counted.insert(attempt, ());
        }
        answer
    }

    fn charge<'a>(&mut self, rates: &Rates<'a>, full: &[&[u8]]) -> Answer<'a> {
        let weighed = self.weigh(rates);
        let gauge = |(charge, &(_, standing))| Gauge::of_rate(charge, standing);
        let gauges: SmallVec<[Gauge; 2]> = rates.charges.iter().zip(&weighed).map(gauge).collect();
        let mut answer = Answer::to(rates, &gauges);
        self.commit(rates, weighed, full, &mut answer);
        answer
    }

    fn charge_with_bill<'a>(
        &mut self,
        rates: &Rates<'a>,
        bill: &Bill<'a>,
        context: &Context,
        full: &[&[u8]],
    ) -> Option<Answer<'a>> {
        let (weighed, is_planning) = (self.weigh(rates), matches!(context.sharing, Sharing::Planning));
        let gauge = |(charge, &(_, standing)): (&Charge<'a>, _)| {
            // The shared store has yet to speak, and may know of a refund.
            let is_open = is_planning && !rates.is_probe && charge.shared_debt.is_none();
            (*charge, Gauge::of_rate(charge, if is_open { charge.rate.standing(0, charge.cost) } else { standing }))
        };
        let of_rates: Vec<_> = rates.charges.iter().zip(&weighed).map(gauge).collect();
        let accounts = self.accounts.get_mut(&context.accounts)?;
        let assessed = accounts.assess(bill, &of_rates, context, self.now)?;

        // A rate in tokens has its say as an allowance, where its reservations count too.
        let is_in_requests = |index: u8| !bill.allowances.iter().any(|own| own.size == Size::TokenRate(index));
        let in_requests = of_rates.iter().zip(0..=u8::MAX).filter(|&(_, index)| is_in_requests(index));
        let gauges = in_requests.map(|((_, gauge), _)| *gauge).chain(assessed.iter().map(|one| one.gauge));
        let mut answer = Answer::to(rates, &gauges.collect::<Vec<_>>());
        answer.overflowed.extend(assessed.iter().filter(|one| one.is_overflow).map(|one| one.gauge.name));
        if answer.refused.is_some() {
            answer.updates = accounts.undo(&assessed, context);
        } else if rates.is_probe {
            return Some(answer);
        } else if is_planning {
            return Some(Answer { updates: accounts.plan(&assessed), is_plan: true, ..Answer::default() });
        } else {
            answer.progress = accounts.admit(bill, assessed, self.now);
        }
        self.commit(rates, weighed, full, &mut answer);
        Some(answer)
    }

    fn report<'a>(&mut self, report: &Report, context: &Context, full: &[&[u8]]) -> Answer<'a> {
        let Some(accounts) = self.accounts.get_mut(&context.accounts) else {
            return Answer { progress: Some(Progress::for_ended(report.call)), ..Answer::default() };
        };
        let mut answer = accounts.report(report, &context.sharing, self.now);
        let spent = Rates { charges: answer.spent.iter().map(Spent::charge).collect(), ..Rates::default() };
        let key_counts = self.charge(&spent, full).key_counts;
        drop(spent);
        answer.key_counts = key_counts;
        answer
    }

    /// With [`Self::commit`], the one place where a rate is charged. `charge.lua` does the same in Redis.
    fn weigh(&mut self, rates: &Rates) -> Weighed {
        let weigh = |charge: &Charge| {
            let bucket = self.find(charge);
            (bucket, charge.rate.standing(charge.shared_debt.unwrap_or(bucket.debt), charge.cost))
        };
        rates.charges.iter().map(weigh).collect()
    }

    fn commit<'a>(&mut self, rates: &Rates<'a>, weighed: Weighed, full: &[&[u8]], answer: &mut Answer<'a>) {
        for (charge, (bucket, standing)) in rates.charges.iter().zip(weighed) {
            let is_full = full.contains(&charge.name);
            let new_debt = if answer.refused.is_some() {
                // Keep what a shared store has said, so that a probe here finds the caller over the limit.
                charge.shared_debt.filter(|&debt| debt != bucket.debt && (bucket.is_own() || !is_full))
            } else {
                (!rates.is_probe && (standing.fits() || charge.cost.carries_debt)).then_some(standing.debt)
            };
            if let Some(debt) = new_debt {
                self.store(charge, bucket, debt, is_full, answer);
            }
        }
    }

    fn find(&mut self, charge: &Charge) -> Found {
        match self.limits.get_mut(charge.name) {
            Some(tables) => tables[table_index(charge)].find(charge, self.now),
            None => Found::default(),
        }
    }

    fn store<'a>(&mut self, charge: &Charge<'a>, bucket: Found, debt: i64, is_full: bool, answer: &mut Answer<'a>) {
        let tables = match self.limits.get_mut(charge.name) {
            Some(tables) => tables,
            None => self.limits.entry(charge.name.into()).or_default(),
        };
        let table = &mut tables[table_index(charge)];
        let before = table.len();
        if table.store(charge, bucket, debt, self.now, is_full) == Stored::InOverflow {
            answer.overflowed.push(charge.name);
        }
        if table.len() != before {
            answer.key_counts.push((charge.name.into(), key_count(&**tables)));
        }
    }

    fn screen(&mut self, screen: &Screen) -> Verifiable {
        if self.charge_once(&screen.failures, &[]).refused.is_none() {
            return Verifiable::Any;
        }
        Verifiable::Only(screen.fingerprints.iter().copied().filter(|own| self.verified.get(own).is_some()).collect())
    }

    fn sweep<'a>(&mut self, full: &[&[u8]]) -> Answer<'a> {
        let mut answer = Answer::default();
        self.limits.retain(|name, tables| {
            let before = key_count(&**tables);
            tables.iter_mut().for_each(|table| table.sweep(self.now, full.contains(&&**name)));
            if key_count(&**tables) != before {
                answer.key_counts.push((name.clone(), key_count(&**tables)));
            }
            tables.iter().any(|table| table.is_in_use(self.now))
        });
        answer
    }
}

fn table_index(charge: &Charge) -> usize {
    usize::from(charge.key.0[0]) % TABLES_PER_LIMIT
}

fn key_count(tables: &[Table]) -> usize {
    tables.iter().map(Table::len).sum()
}
