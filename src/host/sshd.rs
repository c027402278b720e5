//! What sshd would do with a user's keys, by its own reading of its configuration.

use std::collections::HashMap;
use std::path::Path;
use std::sync::OnceLock;

use wildmatch::WildMatch;

use crate::model::{Account, Problem, Remedy, SshKey};
use crate::sys::{files, passwd, process};

const CONFIG: &str = "/etc/ssh/sshd_config";
const DROP_INS: &str = "/etc/ssh/sshd_config.d";
const KEYWORDS: [&str; 6] =
    ["authorizedkeysfile", "authenticationmethods", "pubkey", "allowusers", "allowgroups", "deny"];

/// Asking sshd costs a process, so it is asked only as often as its files call for.
pub enum Sshd {
    /// It is not installed, or leaves all that matters here at its default.
    Usual,
    SameForAll(OnceLock<Result<Settings, Problem>>),
    PerUser,
}

#[derive(Clone)]
pub struct Settings(HashMap<String, Vec<String>>);

impl Sshd {
    pub fn observe() -> Self {
        let drop_ins = files::list(DROP_INS).unwrap_or_default().into_iter().map(|name| Path::new(DROP_INS).join(name));
        let texts = drop_ins.chain([CONFIG.into()]).filter_map(|path| files::read(&path, files::LIMIT).ok().flatten());
        let text: String = texts.map(|file| file.text().to_lowercase() + "\n").collect();
        let has = |start: &str| text.lines().any(|line| line.trim_start().starts_with(start));
        let includes_more =
            text.lines().any(|line| line.trim_start().starts_with("include") && !line.contains(DROP_INS));
        match (includes_more || KEYWORDS.iter().any(|word| has(word)), includes_more || has("match")) {
            (false, _) => Self::Usual,
            _ if !process::is_installed("sshd") => Self::Usual,
            (true, false) => Self::SameForAll(OnceLock::new()),
            (true, true) => Self::PerUser,
        }
    }

    /// Why the keys in `file` would not let this user in.
    pub fn obstacle(&self, account: &Account, file: &Path, keys: &[SshKey]) -> Option<Problem> {
        let settings = match self {
            Self::Usual => return keys.iter().find(|key| key.kind() == "ssh-dss").map(refused_type),
            Self::SameForAll(known) => known.get_or_init(|| Settings::ask("root")).clone(),
            Self::PerUser => Settings::ask(&account.name),
        };
        settings.map_or_else(Some, |settings| settings.obstacle(account, file, keys))
    }
}

fn refused_type(key: &SshKey) -> Problem {
    Problem::new(format!("sshd does not accept keys of the type {}", key.kind()), "have them make an ed25519 key")
}

impl Settings {
    fn ask(user: &str) -> Result<Self, Problem> {
        let connection = format!("user={user},host=localhost,addr=127.0.0.1");
        let ask = |flag| process::run(process::command("sshd").args([flag, "-C", &connection]));
        // -G, since OpenSSH 9.3, needs neither host keys nor /run/sshd.
        let output = ask("-T").or_else(|error| ask("-G").map_err(|_| error));
        let output = output
            .remedy("start sshd, or mend what `sshd -T` reports")
            .map_err(|it| it.at("cannot tell where sshd looks for keys"))?;
        let mut settings = HashMap::<_, Vec<_>>::new();
        for (key, values) in output.lines().filter_map(|line| line.split_once(' ')) {
            settings.entry(key.to_owned()).or_default().extend(values.split(' ').map(str::to_owned));
        }
        Ok(Self(settings))
    }

    fn values(&self, key: &str) -> &[String] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn obstacle(&self, account: &Account, file: &Path, keys: &[SshKey]) -> Option<Problem> {
        let (name, home) = (&*account.name, account.home.to_string_lossy());
        let expand = |path: &String| {
            account.home.join(path.replace("%h", &home).replace("%u", name).replace("%U", &account.uid.to_string()))
        };
        let places = self.values("authorizedkeysfile");
        let methods = self.values("authenticationmethods");
        if !methods.is_empty() && !methods.iter().any(|list| list == "any" || list == "publickey") {
            let cause = format!("sshd wants more than a key: its AuthenticationMethods is {}", methods.join(" "));
            return Some(Problem::new(cause, "see that they have the rest, such as a password"));
        }
        if self.values("pubkeyauthentication") == ["no"] {
            return Some(Problem::new("sshd has PubkeyAuthentication off", "turn it on, or take `ssh_keys` out"));
        }
        if !places.iter().any(|place| {
            expand(place) == file || place.strip_prefix("~/").is_some_and(|rest| account.home.join(rest) == file)
        }) {
            let cause =
                format!("sshd does not read {}: its AuthorizedKeysFile is {}", file.display(), places.join(" "));
            return Some(Problem::new(
                cause,
                "add `.ssh/authorized_keys` to that line, or move the keys there from `ssh_keys`",
            ));
        }
        let accepted = self.values("pubkeyacceptedalgorithms").concat();
        let is_accepted = |key: &&SshKey| {
            accepted.split(',').any(|it| it == key.kind() || key.kind() == "ssh-rsa" && it.starts_with("rsa-"))
        };
        let unusable = keys.iter().find(|key| !accepted.is_empty() && !is_accepted(key));
        self.exclusion(account).or_else(|| unusable.map(refused_type))
    }

    fn exclusion(&self, account: &Account) -> Option<Problem> {
        let groups = passwd::groups_of(account);
        let user = [account.name.to_string()];
        let rules = [
            ("DenyUsers", &user[..]),
            ("AllowUsers", &user[..]),
            ("DenyGroups", &groups[..]),
            ("AllowGroups", &groups[..]),
        ];
        let excludes = |(keyword, names): &(&str, &[String])| {
            let (patterns, allows) = (self.values(&keyword.to_lowercase()), keyword.starts_with("Allow"));
            // A rule for some addresses leaves a way in from others.
            let patterns_of_names =
                patterns.iter().filter(|it| allows || !it.contains('@')).filter_map(|it| it.split('@').next());
            let is_named = patterns_of_names.map(WildMatch::new).any(|it| names.iter().any(|name| it.matches(name)));
            !patterns.is_empty() && is_named != allows
        };
        let (keyword, _) = rules.into_iter().find(excludes)?;
        let remedy = "change that line, or list a group that it admits under the tier's `groups`";
        Some(Problem::new(format!("sshd's {keyword} keeps them out"), remedy))
    }
}
