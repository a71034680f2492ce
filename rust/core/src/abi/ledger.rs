//! Messages to the ledger, which gates write and the host carries, and its answers.

use super::fields::{self, BadMessage, Writer, take, take_bool, take_rate, unpack};
use super::question::read_digests;
use super::tags::*;
use crate::base::digest::Digest;
use crate::gate::Charges;
use crate::limit::accounts::{Bill, Context, Report, Sharing, Spent};
use crate::limit::{Answer, Charge, Cost, HeaderStyle, Rates, Screen, Slot, SlotAction, Task, Verifiable};

/// What an `OUT_LEDGER` value starts with.
const FIRST_LEDGER: [u8; 2] = 1u16.to_le_bytes();

/// Returns the task, and the names of the limits that are full.
pub fn read_task(message: &[u8]) -> Result<(Task<'_>, Vec<&[u8]>), BadMessage> {
    let (mut rates, mut slots, mut full) = (Rates::default(), Vec::new(), Vec::new());
    let (mut other, mut screened, mut releases) = (None, None, false);
    let (mut bill, mut report, mut context) = (None, None, Context::default());
    fields::read(message, |tag, mut value| {
        match tag {
            LEDGER_CHARGE if rates.charges.len() < u8::MAX.into() => rates.charges.push(read_charge(value)?),
            LEDGER_AMOUNT => {
                let charge = take_indexed(&mut value, &mut rates)?;
                let amount = u32::from_le_bytes(take(&mut value)?);
                charge.cost = Cost { amount, carries_debt: take_bool(&mut value)? };
            }
            LEDGER_DEBT => {
                let charge = take_indexed(&mut value, &mut rates)?;
                charge.shared_debt.get_or_insert(i64::from_le_bytes(take(&mut value)?));
            }
            LEDGER_HEADERS => rates.headers = Some(HeaderStyle::numbered(take::<1>(&mut value)?[0]).ok_or(BadMessage)?),
            LEDGER_EARLIER_REMAINING => rates.earlier_remaining = Some(u32::from_le_bytes(take(&mut value)?)),
            LEDGER_ATTEMPT => rates.attempt = Some(Digest(take(&mut value)?)),
            LEDGER_PROBE => rates.is_probe = true,
            LEDGER_PLACE => slots.push(read_slot(value)?),
            LEDGER_RELEASE => releases = true,
            LEDGER_FULL => full.push(value),
            LEDGER_SCREEN => screened = Some(read_digests(value)),
            LEDGER_REMEMBER => other = Some(Task::Remember(Digest(take(&mut value)?))),
            LEDGER_BILL => bill = Some(unpack(value).ok().filter(Bill::is_in_range).ok_or(BadMessage)?),
            LEDGER_REPORT => {
                report = Some(unpack(value).ok().filter(|own: &Report| own.usage.is_in_range()).ok_or(BadMessage)?)
            }
            LEDGER_ACCOUNTS => {
                context.accounts = u32::from_le_bytes(take(&mut value)?);
                context.max_keys = u32::from_le_bytes(take(&mut value)?) as usize;
            }
            LEDGER_PLAN => context.sharing = Sharing::Planning,
            LEDGER_STORE_REPLY => {
                context.sharing =
                    Sharing::Replied(value.as_chunks().0.iter().copied().map(i64::from_le_bytes).collect());
            }
            LEDGER_SWEEP => other = Some(Task::Sweep),
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    // A message has one task, so that no limit in it goes unheeded.
    let has_rates = !rates.charges.is_empty();
    let has_no_other = other.is_none() && screened.is_none() && slots.is_empty();
    match (bill, report) {
        (None, None) => {}
        (Some(bill), None) if has_no_other => return Ok((Task::Bill(rates, Box::new(bill), context), full)),
        (None, Some(report)) if has_no_other && !has_rates => return Ok((Task::Report(report, context), full)),
        _ => return Err(BadMessage),
    }
    let task = match (other, screened, slots.is_empty()) {
        (None, None, true) => Task::Charge(rates),
        (None, Some(fingerprints), true) => Task::Screen(Screen { failures: rates, fingerprints }),
        _ if has_rates => return Err(BadMessage),
        (None, None, false) if releases => Task::Slots(SlotAction::Release, slots),
        (None, None, false) if rates.is_probe => Task::Slots(SlotAction::Probe, slots),
        (None, None, false) => Task::Slots(SlotAction::Take, slots),
        (Some(task), None, true) => task,
        _ => return Err(BadMessage),
    };
    Ok((task, full))
}

fn read_charge(mut value: &[u8]) -> Result<Charge<'_>, BadMessage> {
    let (key, rate, soft) = (Digest(take(&mut value)?), take_rate(&mut value)?, take_bool(&mut value)?);
    Ok(Charge { soft, ..Charge::new(value, key, rate) })
}

fn read_slot(mut value: &[u8]) -> Result<Slot<'_>, BadMessage> {
    let (key, most) = (Digest(take(&mut value)?), u32::from_le_bytes(take(&mut value)?));
    Ok(Slot { key, most, soft: take_bool(&mut value)?, name: value })
}

fn take_indexed<'r, 'a>(value: &mut &[u8], rates: &'r mut Rates<'a>) -> Result<&'r mut Charge<'a>, BadMessage> {
    rates.charges.get_mut(usize::from(take::<1>(value)?[0])).ok_or(BadMessage)
}

impl Writer<'_> {
    pub fn for_ledger(&mut self, tag: u8, write: impl FnOnce(&mut Writer)) {
        self.nested(tag, |out| {
            out.0.extend_from_slice(&FIRST_LEDGER);
            write(out);
        });
    }

    pub fn charges(&mut self, tag: u8, charges: &Charges) {
        if !charges.rates.charges.is_empty() || charges.bill.is_some() {
            self.for_ledger(tag, |out| {
                // First, where a host finds it at once.
                charges.bill.iter().for_each(|bill| out.packed(LEDGER_BILL, bill));
                out.rates(&charges.rates);
            });
        }
        charges.slots.iter().for_each(|slot| self.slot(OUT_PLACE, slot));
    }

    pub fn slot(&mut self, tag: u8, slot: &Slot) {
        self.joined(tag, &[&slot.key.0, &slot.most.to_le_bytes(), &[slot.soft.into()], slot.name]);
    }

    pub fn screen(&mut self, screen: &Screen) {
        self.for_ledger(OUT_LEDGER, |out| {
            out.rates(&screen.failures);
            out.digests(LEDGER_SCREEN, &screen.fingerprints);
        });
    }

    pub fn rates(&mut self, rates: &Rates) {
        for (index, charge) in (0u8..).zip(&rates.charges) {
            let (interval, burst) = (charge.rate.interval().to_le_bytes(), charge.rate.burst().to_le_bytes());
            self.joined(LEDGER_CHARGE, &[&charge.key.0, &interval, &burst, &[charge.soft.into()], charge.name]);
            if charge.cost != Cost::ONE {
                let Cost { amount, carries_debt } = charge.cost;
                self.joined(LEDGER_AMOUNT, &[&[index], &amount.to_le_bytes(), &[carries_debt.into()]]);
            }
        }
        self.each(LEDGER_HEADERS, rates.headers.map(|style| [style as u8]));
        self.each(LEDGER_ATTEMPT, rates.attempt.map(|attempt| attempt.0));
        self.flag(LEDGER_PROBE, rates.is_probe);
    }

    pub fn ledger_answer(&mut self, answer: &Answer) {
        match &answer.refused {
            Some(refused) => self.refused(refused),
            None => self.outcome(if answer.is_plan { OUTCOME_NEED } else { OUTCOME_PASS }),
        }
        self.about_accounts(answer);
        self.each(OUT_REMAINING, answer.remaining.map(u32::to_le_bytes));
        answer.headers.iter().for_each(|(name, value)| self.header(OUT_REPLY_HEADER, name, value));
        self.each(OUT_LIMITED, &answer.limited);
        self.each(OUT_SOFT_LIMITED, &answer.soft_limited);
        self.each(OUT_OVERFLOWED, &answer.overflowed);
        for (name, count) in &answer.key_counts {
            self.joined(OUT_KEYS, &[&(*count as u32).to_le_bytes(), name]);
        }
        match &answer.verifiable {
            Some(Verifiable::Any) => self.nested(OUT_CARRY, |out| out.flag(IN_PERMIT_ANY, true)),
            Some(Verifiable::Only(known)) => self.nested(OUT_CARRY, |out| out.digests(IN_PERMIT_ONLY, known)),
            None => {}
        }
    }

    fn about_accounts(&mut self, answer: &Answer) {
        answer.token_headers.iter().for_each(|(name, value)| self.header(OUT_TOKEN_HEADER, name, value));
        answer.progress.iter().for_each(|progress| self.packed(OUT_PROGRESS, progress));
        if !answer.spent.is_empty() {
            let charges = answer.spent.iter().map(Spent::charge).collect();
            self.for_ledger(OUT_LEDGER, |out| {
                out.rates(&Rates { charges, headers: Some(HeaderStyle::Off), ..Rates::default() })
            });
        }
        if let Some(updates) = &answer.updates {
            self.each(OUT_SHEET, &updates.sheets);
            self.each(OUT_UPDATES, serde_json::to_vec(updates));
        }
    }

    fn digests(&mut self, tag: u8, digests: &[Digest]) {
        self.nested(tag, |out| out.0.extend(digests.iter().flat_map(|digest| digest.0)));
    }
}
