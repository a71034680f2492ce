//! The commands for one state folder's accounts in the linked ledger.

use crate::base::error::{Error, Result};
use crate::base::time::Time;
use crate::limit::Ledger;
use crate::limit::accounts::{Accounts, Sheet, Updates};
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AccountsCommand {
    number: u32,
    action: Action,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Open,
    /// `data` has some rows of a stored sheet of quotas, to add.
    Load,
    /// Answers with what has changed since it was last asked.
    TakeUnsaved,
    /// These two answer with updates for the shared store.
    Renew,
    RenewAfterOutage,
    EndCalls,
    Close,
}

impl AccountsCommand {
    pub fn run(&self, ledger: &mut Ledger, data: &[u8], now: Time) -> Result<String> {
        let (number, invalid) = (self.number, |error: serde_json::Error| Error::invalid(error.to_string()));
        match self.action {
            Action::Open => ledger.open_accounts(number, Accounts::new(now.0 as u64)),
            Action::Load => ledger.accounts(number)?.load(&serde_json::from_slice::<Sheet>(data).map_err(invalid)?)?,
            Action::TakeUnsaved => {
                return serde_json::to_string(&ledger.accounts(number)?.take_unsaved(now)).map_err(invalid);
            }
            Action::Renew => return Ok(for_store(&ledger.renewals(number, false)?)),
            Action::RenewAfterOutage => return Ok(for_store(&ledger.renewals(number, true)?)),
            Action::EndCalls => ledger.end_calls(number)?,
            Action::Close => ledger.close_accounts(number),
        }
        Ok(Value::Null.to_string())
    }
}

fn for_store(batches: &[Updates]) -> String {
    let batch = |updates: &Updates| json!({ "sheets": updates.sheets, "json": json!(updates).to_string() });
    Value::from_iter(batches.iter().map(batch)).to_string()
}
