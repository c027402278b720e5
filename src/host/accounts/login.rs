//! Whether an account can be logged in to. A locked password stops no SSH key, so a cut expires the account too.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::gated::Permit;
use crate::ledger::{LoginState, PasswordState};
use crate::model::{Problem, Remedy, Secret, UserName};
use crate::sys::files;
use crate::sys::process::{command, run};

pub(super) const REMEDY: &str = "mend what the message names, then run again; nothing is lost";
const REPAIR: &str = "repair it with `pwck`";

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

/// How each local account stands. No password hash is kept.
pub type Logins = HashMap<String, LoginState>;

fn read_file() -> Result<Secret, Problem> {
    let file = files::read(Path::new("/etc/shadow"), 256 << 20).remedy(REPAIR)?;
    Ok(Secret::new(file.map(|file| file.text().into_owned()).unwrap_or_default()))
}

pub fn read_all() -> Result<Logins, Problem> {
    let mut logins = Logins::new();
    for line in read_file()?.expose().lines() {
        let mut fields = line.split(':');
        if let (Some(name), Some(password), Some(expires)) = (fields.next(), fields.next(), fields.nth(5)) {
            logins.entry(name.to_owned()).or_insert_with(|| state_of(password, expires));
        }
    }
    Ok(logins)
}

/// The accounts that PAM asks for a new password, and that have no old one to give.
pub fn with_aged_password(now: jiff::Timestamp) -> Result<HashSet<String>, Problem> {
    let aged = |line: &str| {
        let [name, password, changed, _, most, ..] = line.split(':').collect::<Vec<_>>()[..] else { return None };
        let changed: i64 = changed.parse().ok().filter(|_| password.starts_with(['*', '!']))?;
        let is_past = |most: i64| most >= 0 && changed.saturating_add(most) < now.as_second() / 86_400;
        (changed == 0 || most.parse().is_ok_and(is_past)).then(|| name.to_owned())
    };
    Ok(read_file()?.expose().lines().filter_map(aged).collect())
}

fn state_of(password: &str, expires: &str) -> LoginState {
    let password = match password {
        "" => PasswordState::Empty,
        locked if locked.starts_with('!') => PasswordState::Locked,
        _ => PasswordState::Unlocked,
    };
    LoginState { password, expires: expires.to_owned() }
}

pub fn is_cut_off(state: &LoginState) -> bool {
    state.password == PasswordState::Locked && state.expires == EXPIRED
}

impl Shadow {
    pub fn read(name: &UserName) -> Result<Self, Problem> {
        let parse = |line: &str| match line.split(':').collect::<Vec<_>>()[..] {
            [owner, password, changed, least, most, warning, inactive, expires, _] if owner == &**name => Some(Self {
                password: Secret::new(password),
                ageing: [changed, least, most, warning, inactive].map(str::to_owned),
                expires: expires.to_owned(),
            }),
            _ => None,
        };
        let found = read_file()?.expose().lines().find_map(parse);
        found.ok_or_else(|| Problem::new(format!("/etc/shadow has no line for {name}"), REPAIR))
    }

    pub fn state(&self) -> LoginState {
        state_of(self.password.expose(), &self.expires)
    }
}

pub fn cut_off(name: &UserName, _: &Permit) -> Result<(), Problem> {
    run(command("usermod").args(["--lock", "--expiredate", EXPIRED, name])).map(drop).remedy(REMEDY)
}

pub fn put_back(name: &UserName, before: &LoginState) -> Result<(), Problem> {
    let is_locked = Shadow::read(name)?.state().password == PasswordState::Locked;
    let unlock: &[&str] = match before.password {
        PasswordState::Unlocked if is_locked => &["--unlock"],
        PasswordState::Empty => &["--password", ""],
        _ => &[],
    };
    run(command("usermod").args(unlock).args(["--expiredate", &before.expires, name])).map(drop).remedy(REMEDY)
}
