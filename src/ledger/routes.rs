use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::model::Port;

/// The content of the three maps. Names are plain text, since routes that others wrote may hold any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RouteTable {
    /// Login to account.
    pub terminal: BTreeMap<String, String>,
    /// Login to an object with `os_user` and `port`.
    pub dispatch: BTreeMap<String, Value>,
    pub admins: BTreeSet<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RouteHistory {
    /// What the maps were last made to hold.
    pub published: RouteTable,
    /// Accounts outside the roster whose routes were there before the first run.
    pub kept: BTreeSet<String>,
}

impl RouteTable {
    pub fn account_of(entry: &Value) -> &str {
        entry.get("os_user").and_then(Value::as_str).unwrap_or_default()
    }

    /// Each login and the account that it leads to, in either map.
    pub fn routes(&self) -> BTreeSet<(&str, &str)> {
        let terminal = self.terminal.iter().map(|(login, account)| (login.as_str(), account.as_str()));
        terminal.chain(self.dispatch.iter().map(|(login, entry)| (login.as_str(), Self::account_of(entry)))).collect()
    }

    /// The port that each account is dispatched to.
    pub fn ports(&self) -> HashMap<&str, Port> {
        let port = |entry: &Value| entry.get("port")?.as_u64()?.try_into().ok().map(Port);
        self.dispatch.values().filter_map(|entry| Some((Self::account_of(entry), port(entry)?))).collect()
    }

    pub fn accounts(&self) -> BTreeSet<&str> {
        self.routes().into_iter().map(|(_, account)| account).chain(self.admins.iter().map(String::as_str)).collect()
    }

    pub fn retain_accounts(&mut self, keep: impl Fn(&str) -> bool) {
        self.terminal.retain(|_, account| keep(account));
        self.dispatch.retain(|_, entry| keep(Self::account_of(entry)));
        self.admins.retain(|account| keep(account));
    }
}

impl RouteHistory {
    pub fn rename(&mut self, old: &str, new: &str) {
        let table = &mut self.published;
        table.terminal.values_mut().filter(|account| *account == old).for_each(|account| new.clone_into(account));
        for account in table.dispatch.values_mut().filter_map(|entry| entry.get_mut("os_user")) {
            if account == old {
                *account = new.into();
            }
        }
        for accounts in [&mut table.admins, &mut self.kept] {
            if accounts.remove(old) {
                accounts.insert(new.to_owned());
            }
        }
    }

    pub fn withdraw(&mut self, account: &str) {
        self.kept.remove(account);
        self.published.retain_accounts(|other| other != account);
    }
}
