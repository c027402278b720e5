//! Whether an account can be logged in to. A locked password stops no SSH key, so a cut expires the account too.

use std::path::Path;

use crate::ledger::{LoginState, PasswordState};
use crate::model::{Problem, Remedy, Secret, UserName};
use crate::sys::files;
use crate::sys::process::{command, run};

/// 2 January 1970. Some tools read day 0 as "never".
pub const EXPIRED: &str = "1";

/// An account's fields in /etc/shadow, after its name.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Shadow {
    pub password: Secret,
    /// The last change, the least and the most days between changes, the days of warning and those of inactivity.
    pub ageing: [String; 5],
    pub expires: String,
}

impl Shadow {
    pub fn read(name: &UserName) -> Result<Self, Problem> {
        let remedy = "repair it with `pwck`";
        let found = files::read(Path::new("/etc/shadow"), 256 << 20).remedy(remedy)?;
        let text = Secret::new(found.map(|found| found.text().into_owned()).unwrap_or_default());
        let parse = |line: &str| match line.split(':').collect::<Vec<_>>()[..] {
            [owner, password, changed, least, most, warning, inactive, expires, _] if owner == &**name => Some(Self {
                password: Secret::new(password),
                ageing: [changed, least, most, warning, inactive].map(str::to_owned),
                expires: expires.to_owned(),
            }),
            _ => None,
        };
        text.expose()
            .lines()
            .find_map(parse)
            .ok_or_else(|| Problem::new(format!("/etc/shadow has no line for {name}"), remedy))
    }

    pub fn state(&self) -> LoginState {
        let password = match self.password.expose() {
            "" => PasswordState::Empty,
            locked if locked.starts_with('!') => PasswordState::Locked,
            _ => PasswordState::Unlocked,
        };
        LoginState { password, expires: self.expires.clone() }
    }

    pub fn is_cut_off(&self) -> bool {
        self.state().password == PasswordState::Locked && self.expires == EXPIRED
    }
}

pub fn cut_off(name: &UserName) -> Result<(), Problem> {
    run(command("usermod").args(["--lock", "--expiredate", EXPIRED, name])).map(drop).remedy(super::REMEDY)
}

pub fn put_back(name: &UserName, before: &LoginState) -> Result<(), Problem> {
    let is_locked = Shadow::read(name)?.state().password == PasswordState::Locked;
    let unlock: &[&str] = match before.password {
        PasswordState::Unlocked if is_locked => &["--unlock"],
        PasswordState::Empty => &["--password", ""],
        _ => &[],
    };
    run(command("usermod").args(unlock).args(["--expiredate", &before.expires, name])).map(drop).remedy(super::REMEDY)
}
