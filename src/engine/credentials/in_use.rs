//! Where a tool will not use the login that a user should have, although every file is as it should be.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use crate::home::env::Env;
use crate::home::logins::Logins;
use crate::home::tools::{self, InUse, Variables, View};
use crate::model::{Account, Kind, Problem, Secret};
use crate::sys::processes::{self, Process};

/// What a new shell will hold.
#[derive(Debug, Default)]
pub struct Expected {
    keys: BTreeMap<Kind, Secret>,
    variables: Variables,
}

impl Expected {
    /// Follows the order of the env file's lines.
    pub fn new(env: &Env, own: &Logins) -> Self {
        let mut keys: BTreeMap<Kind, Secret> = BTreeMap::new();
        for layer in [env.keys(true), own.in_force(), env.keys(false)] {
            keys.retain(|kind, _| layer.keys().all(|later| later.provider() != kind.provider()));
            keys.extend(layer.into_iter().map(|(kind, key)| (kind, key.clone())));
        }
        let exported = crate::home::env::variables_for(&keys.iter().map(|(kind, key)| (*kind, key)).collect());
        let mut variables: Variables = exported.into_iter().map(|(_, name, value)| (name.to_owned(), value)).collect();
        let own_variables = own.variables.in_force(own.source());
        variables.extend(own_variables.into_iter().map(|(name, value)| (name.to_string(), value.clone())));
        variables.extend(env.variables.clone());
        Self { keys, variables }
    }

    /// Reads nothing for a tool that has no key.
    pub fn passed_over(&self, read: &dyn Fn(&str) -> Option<Vec<u8>>) -> Vec<Problem> {
        let mut problems = Vec::new();
        for tool in tools::ALL {
            let Some(kind) = self.keys.keys().find(|kind| kind.provider() == Some(tool.provider)) else { continue };
            let choice = (tool.choose)(&View { variables: &self.variables, read });
            if matches!(&choice.login, InUse::Key(kind, key) if self.keys.get(kind) == Some(key)) {
                continue;
            }
            let Problem { cause, remedy, .. } = choice.obstacle.unwrap_or_else(|| {
                Problem::new("one of `credentials.variables` outranks it", "take that out of the roster")
            });
            let cause = format!("{} does not use their {} key: {cause}", tool.program, kind.as_str());
            problems.push(Problem::new(cause, remedy));
        }
        problems
    }
}

/// The processes are listed only once a key changes, so that a converged run pays nothing.
#[derive(Default)]
pub struct Running(OnceLock<Result<Vec<Process>, Problem>>);

impl Running {
    fn of(&self, account: &Account) -> Result<impl Iterator<Item = &Process>, Problem> {
        let all = self.0.get_or_init(|| processes::all()?.collect()).as_ref().map_err(Problem::clone)?;
        let uid = account.uid;
        Ok(all.iter().filter(move |process| process.real_uid == uid))
    }

    /// For when their variables change.
    pub fn server(&self, account: &Account) -> Result<Option<Problem>, Problem> {
        let unit = crate::home::env::server_unit(&account.name);
        if !self.of(account)?.any(|process| process.is_in(&unit)) {
            return Ok(None);
        }
        let cause = format!("{unit} keeps the keys that it started with");
        Ok(Some(Problem::new(cause, format!("when they are not at work, run `systemctl restart {unit}`"))))
    }

    /// For when the file at `path` changes.
    pub fn daemon(&self, account: &Account, path: &str) -> Result<Option<Problem>, Problem> {
        let Some(tool) = tools::ALL.into_iter().find(|tool| tool.daemon.is_some() && tool.login.path == path) else {
            return Ok(None);
        };
        let restart = self.of(account)?.find_map(|process| tool.restart_of(&process.name, &process.arguments()));
        Ok(restart.map(|restart| {
            let cause = format!("their {} daemon keeps the login that it started with", tool.program);
            Problem::new(cause, format!("they can run: {restart}"))
        }))
    }
}
