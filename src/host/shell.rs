//! The shell layer that every login gets, and the small programs that go with it.

use std::path::Path;

use super::owned::{self, Wanted, Write};
use crate::ledger::Ledger;
use crate::model::{Change, Effect, Observed, Plan, Problem, Topic};
use crate::pod;
use crate::roster::{GitUrl, Roster, Vault};
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};
use crate::sys::text::{self, shell_word};
use crate::sys::trust::Trust;

pub const LAUNCHER: &str = "/usr/local/bin/start-claude";
const VAULT_CA: &str = "/etc/workstation-vault-ca.pem";

/// A line that we add to a file of someone else's.
#[derive(Debug)]
struct Hook {
    path: &'static str,
    line: &'static str,
    /// A package's own file is never made, or its installation would stop to ask.
    may_make: bool,
    position: Position,
}

#[derive(Clone, Copy, Debug)]
enum Position {
    First,
    Last,
}

/// Debian's zsh does not read /etc/profile.d.
const ZSH: Hook = Hook {
    path: "/etc/zsh/zprofile",
    line: include_str!("../../skel/zprofile-hook"),
    may_make: false,
    position: Position::Last,
};
/// The only machine-wide file that zsh reads for `ssh host command`.
const ZSH_COMMAND: Hook = Hook {
    path: "/etc/zsh/zshenv",
    line: include_str!("../../skel/zshenv-hook"),
    may_make: false,
    position: Position::Last,
};
/// Debian's bash reads this for `ssh host command`, and the file's own first command then returns.
const BASH_COMMAND: Hook = Hook {
    path: "/etc/bash.bashrc",
    line: include_str!("../../skel/bashrc-hook"),
    may_make: false,
    position: Position::First,
};
const GIT: Hook = Hook {
    path: "/etc/gitconfig",
    line: "[include] path = /etc/workstation.gitconfig",
    may_make: true,
    position: Position::Last,
};

#[derive(Debug)]
pub struct Observation {
    files: Vec<(&'static str, String, Attributes, Observed<StoredFile>)>,
    hooks: Vec<(Hook, Observed<StoredFile>)>,
}

pub fn observe(roster: &Roster, trust: Trust<'_>) -> Observation {
    let of_pod = if pod::is_inside() { include_str!("../../skel/workstation-pod.sh") } else { "" };
    let layer = of_pod.replace("@GEMINI_DEFAULTS@", pod::GEMINI_DEFAULTS.1) + include_str!("../../skel/workstation.sh");
    let mut wanted = vec![
        ("/etc/profile.d/workstation.sh", layer, Attributes::PUBLIC),
        (LAUNCHER, include_str!("../../skel/start-claude").to_owned(), Attributes::PROGRAM),
    ];
    let mut hooks = vec![ZSH, ZSH_COMMAND, BASH_COMMAND];
    wanted.push((
        "/etc/workstation-ssh.sh",
        include_str!("../../skel/workstation-ssh.sh").to_owned(),
        Attributes::PUBLIC,
    ));
    if Path::new("/etc/fish").is_dir() {
        let layer = include_str!("../../skel/workstation.fish").to_owned();
        wanted.push(("/etc/fish/conf.d/workstation.fish", layer, Attributes::PUBLIC));
    }
    wanted.extend(
        roster.vault.as_ref().map(|section| ("/usr/local/bin/vault-login", vault_login(section), Attributes::PROGRAM)),
    );
    // The roster's copy may be for root alone. One that cannot be read is reported by the Vault client.
    let ca =
        roster.vault.as_ref().and_then(|section| text::certificates(&trust.read(section.ca_file.as_ref()?).ok()?).ok());
    wanted.extend(ca.map(|pem| (VAULT_CA, pem, Attributes::PUBLIC)));
    if roster.credentials_in_use().is_some() {
        wanted.push((
            "/usr/local/bin/git-credential-workstation",
            include_str!("../../skel/git-credential-workstation").to_owned(),
            Attributes::PROGRAM,
        ));
        wanted.push(("/etc/workstation.gitconfig", git_config(roster), Attributes::PUBLIC));
        hooks.push(GIT);
    }
    Observation {
        files: wanted
            .into_iter()
            .map(|(path, content, attributes)| (path, content, attributes, files::observe(path)))
            .collect(),
        hooks: hooks
            .into_iter()
            .map(|hook| (files::observe(hook.path), hook))
            .map(|(found, hook)| (hook, found))
            .collect(),
    }
}

/// What someone with this login shell goes without.
pub fn shortfall(shell: &Path) -> Option<Problem> {
    let lack = match shell.file_name().and_then(|name| name.to_str()).unwrap_or("sh") {
        "bash" | "zsh" | "fish" | "nologin" | "false" => return None,
        "sh" | "dash" | "ksh" | "mksh" => "in `ssh host command`",
        _ => "at all",
    };
    Some(Problem::new(
        format!("their shell, {}, gets no credentials or variables {lack}", shell.display()),
        "give them bash, zsh or fish, with `shell` in the roster or with `chsh`",
    ))
}

fn vault_login(section: &Vault) -> String {
    let ca_file = if section.ca_file.is_some() { VAULT_CA } else { "" };
    let blanks =
        [("@ADDRESS@", &*section.address.to_string()), ("@CA_FILE@", ca_file), ("@MOUNT@", &section.oidc_mount)];
    // One blank to a line, so that a value which looks like a blank stays as it is.
    let fill = |line: &str| {
        blanks
            .iter()
            .find(|(blank, _)| line.contains(blank))
            .map_or(line.to_owned(), |(blank, value)| line.replacen(blank, &shell_word(value), 1))
    };
    include_str!("../../skel/vault-login").split_inclusive('\n').map(fill).collect()
}

/// A user's GitHub token goes to GitHub and to the roster's own git server, and nowhere else.
fn git_config(roster: &Roster) -> String {
    let remotes = roster.repo.iter().flat_map(|repo| std::iter::once(&repo.url).chain(&repo.push_url));
    let origins: std::collections::BTreeSet<String> =
        remotes.filter_map(GitUrl::web_origin).chain(["https://github.com".to_owned()]).collect();
    let helpers = origins.into_iter().map(|origin| format!("[credential \"{origin}\"]\n\thelper = workstation\n"));
    std::iter::once("# Written by provision-users, which replaces any edit.\n".to_owned()).chain(helpers).collect()
}

pub fn plan(observation: &Observation, ledger: &mut Ledger) -> Plan<Write> {
    let mut plan = Plan::default();
    for (path, content, attributes, found) in &observation.files {
        owned::plan(
            &Wanted { subject: Topic::SHELL, path, content, attributes: *attributes },
            found,
            ledger,
            &mut plan,
        );
    }
    for (Hook { path, line, may_make, position }, found) in &observation.hooks {
        let line = line.trim_end();
        match found.known() {
            Ok(found) if found.map_or(*may_make, |found| !found.text().lines().any(|known| known.trim() == line)) => {
                plan.step(
                    Change::new(Effect::Update, None, Topic::SHELL, format!("hook into {path}")),
                    match (position, found) {
                        (Position::First, Some(found)) => Write::prepending(path, found, line),
                        _ => Write::appending(path, found, line),
                    },
                );
            }
            Ok(_) => {}
            Err(problem) => plan.fail(None, Topic::SHELL, problem),
        }
    }
    plan
}
