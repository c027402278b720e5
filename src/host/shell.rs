//! The shell layer that every login gets, and the launcher.

use super::owned::{self, Wanted, Write};
use crate::ledger::Ledger;
use crate::model::{Change, Effect, Observed, Plan, Subject};
use crate::roster::{Roster, Vault};
use crate::sys::dir::Attributes;
use crate::sys::files::{self, Found};
use crate::sys::text::shell_word;

pub const LAUNCHER: &str = "/usr/local/bin/start-claude";
const VAULT_LOGIN: &str = "/usr/local/bin/vault-login";

const FILES: [Wanted<'static>; 2] = [
    Wanted {
        subject: Subject::Shell,
        path: "/etc/profile.d/workstation.sh",
        content: include_str!("../../skel/workstation.sh"),
        attributes: Attributes::PUBLIC,
    },
    Wanted {
        subject: Subject::Shell,
        path: LAUNCHER,
        content: include_str!("../../skel/start-claude"),
        attributes: Attributes::PROGRAM,
    },
];

/// Debian's zsh does not read /etc/profile.d. The file is its package's, so it is added to and never made.
const ZPROFILE: &str = "/etc/zsh/zprofile";
const ZSH_HOOK: &str = include_str!("../../skel/zprofile-hook");

#[derive(Debug)]
pub struct Observation {
    files: [Observed<Found>; 2],
    zprofile: Observed<Found>,
    /// The helper as it should be, and as it is.
    vault_login: Option<(String, Observed<Found>)>,
}

pub fn observe(roster: &Roster) -> Observation {
    Observation {
        files: FILES.map(|file| files::observe(file.path)),
        zprofile: files::observe(ZPROFILE),
        vault_login: roster.vault.as_ref().map(|section| (vault_login(section), files::observe(VAULT_LOGIN))),
    }
}

fn vault_login(section: &Vault) -> String {
    let ca_file = section.ca_file.as_deref().unwrap_or("".as_ref()).to_string_lossy();
    let blanks = [("ADDRESS", &*section.address.to_string()), ("CA_FILE", &ca_file), ("MOUNT", &section.oidc_mount)];
    // One pass, so that a value which looks like a blank stays as it is.
    let fill = |piece: &str| blanks.iter().find(|(blank, _)| *blank == piece).map(|(_, value)| shell_word(value));
    let mut script = String::new();
    for line in include_str!("../../skel/vault-login").split_inclusive('\n') {
        match line.splitn(3, '@').collect::<Vec<_>>()[..] {
            [before, blank, rest] if let Some(value) = fill(blank) => script.extend([before, &value, rest]),
            _ => script.push_str(line),
        }
    }
    script
}

pub fn plan(observation: &Observation, ledger: &mut Ledger) -> Plan<Write> {
    let mut plan = Plan::default();
    for (wanted, found) in FILES.iter().zip(&observation.files) {
        owned::plan(wanted, found, ledger, &mut plan);
    }
    if let Some((content, found)) = &observation.vault_login {
        owned::plan(
            &Wanted { subject: Subject::Shell, path: VAULT_LOGIN, content, attributes: Attributes::PROGRAM },
            found,
            ledger,
            &mut plan,
        );
    }
    let hook = ZSH_HOOK.trim_end();
    match observation.zprofile.known() {
        Ok(Some(found)) if !found.text().lines().any(|line| line.trim() == hook) => plan.step(
            Change::new(Effect::Update, None, Subject::Shell, format!("load the shell layer from {ZPROFILE}")),
            Write::appending(ZPROFILE, Some(found), hook),
        ),
        Ok(_) => {}
        Err(problem) => plan.fail(None, Subject::Shell, problem),
    }
    plan
}
