//! How a pod, which has no systemd, starts what a template unit describes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::model::{Account, Port, Problem};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Launch {
    pub words: Vec<String>,
    pub variables: BTreeMap<String, String>,
    pub folder: PathBuf,
    /// Made before the start.
    pub runtime_folders: Vec<PathBuf>,
    /// Without it the server counts as not installed.
    pub program: String,
    /// Its standard output may hold a token, and is dropped.
    pub is_quiet: bool,
}

/// The settings of a unit file, with each continued line joined.
struct Unit(Vec<(String, String)>);

impl Unit {
    fn parse(text: &str, account: &Account) -> Self {
        let lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
        let joined = lines.collect::<Vec<_>>().join("\n").replace("\\\n", " ");
        let settings = joined.lines().filter_map(|line| line.split_once('='));
        Self(settings.map(|(key, value)| (key.trim().to_owned(), fill_specifiers(value.trim(), account))).collect())
    }

    /// An empty value resets the list.
    fn all(&self, key: &str) -> Vec<&str> {
        let values: Vec<&str> = self.0.iter().filter(|(name, _)| name == key).map(|(_, value)| &**value).collect();
        values.rsplit(|value| value.is_empty()).next().unwrap_or_default().to_vec()
    }

    fn last(&self, key: &str) -> Option<&str> {
        self.all(key).pop()
    }

    fn words(&self, key: &str) -> Result<Vec<String>, Problem> {
        shlex::split(&self.all(key).join(" "))
            .ok_or_else(|| Problem::new(format!("a quote in `{key}` is not closed"), "close it"))
    }
}

fn fill_specifiers(value: &str, account: &Account) -> String {
    let fill = |part: &str| {
        let named = ["%i", "%I", "%u"].iter().fold(part.to_owned(), |text, it| text.replace(it, &account.name));
        named.replace("%h", &account.home.to_string_lossy()).replace("%t", "/run")
    };
    value.split("%%").map(fill).collect::<Vec<_>>().join("%")
}

/// As systemd does: `$NAME` alone is split into words, `${NAME}` is filled in anywhere, and `$$` is `$`.
fn expand(word: &str, variables: &BTreeMap<String, String>) -> Vec<String> {
    let value = |name: &str| variables.get(name).map_or("", String::as_str);
    if let Some(name) = word.strip_prefix('$').filter(|name| !name.starts_with(['{', '$'])) {
        return value(name).split_whitespace().map(str::to_owned).collect();
    }
    let fill = |part: &str| {
        let mut pieces = part.split("${");
        let first = pieces.next().unwrap_or_default().to_owned();
        pieces.fold(first, |text, piece| match piece.split_once('}') {
            Some((name, rest)) => text + value(name) + rest,
            None => text + "${" + piece,
        })
    };
    vec![word.split("$$").map(fill).collect::<Vec<_>>().join("$")]
}

impl Launch {
    /// `port` comes with the name of its variable.
    pub fn of_unit(text: &str, account: &Account, port: Option<(&str, Port)>) -> Result<Self, Problem> {
        let unit = Unit::parse(text, account);
        let refuse = |cause: &str| Problem::new(cause, "a pod runs one `ExecStart` in the foreground; put all in that");
        if unit.all("ExecStart").len() != 1 || unit.last("ExecStartPre").is_some() {
            return Err(refuse("the unit does not have exactly one command"));
        }
        if matches!(unit.last("Type"), Some("forking" | "oneshot")) {
            return Err(refuse("the unit's command does not stay in the foreground"));
        }
        let (home, name) = (account.home.to_string_lossy(), &*account.name);
        let mut variables: BTreeMap<String, String> =
            [("HOME", &*home), ("USER", name), ("LOGNAME", name)].map(|(key, it)| (key.into(), it.into())).into();
        for pair in unit.words("Environment")? {
            variables.extend(pair.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned())));
        }
        variables.extend(port.map(|(variable, port)| (variable.to_owned(), port.to_string())));
        let runtime_folders: Vec<PathBuf> =
            unit.words("RuntimeDirectory")?.iter().map(|name| Path::new("/run").join(name)).collect();
        variables.extend(runtime_folders.first().map(|it| ("RUNTIME_DIRECTORY".into(), it.display().to_string())));

        let mut words: Vec<String> =
            unit.words("ExecStart")?.iter().flat_map(|word| expand(word, &variables)).collect();
        let first = words.first_mut().ok_or_else(|| refuse("the unit's command is empty"))?;
        *first = first.trim_start_matches(['-', '+', '!']).to_owned();
        let folder = match unit.last("WorkingDirectory").map(|folder| folder.trim_start_matches('-')) {
            Some("~") => account.home.clone(),
            other => other.unwrap_or("/").into(),
        };
        let program = unit.last("X-Program").unwrap_or(first).to_owned();
        Ok(Self {
            words,
            variables,
            folder,
            runtime_folders,
            program,
            is_quiet: unit.last("StandardOutput") == Some("null"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Checked, UserName};

    fn launch(text: &str, variable: &str) -> Result<Launch, Problem> {
        Launch::of_unit(text, &Account::in_pod(&UserName::parse("ann").unwrap()), Some((variable, Port(8800))))
    }

    #[test]
    fn the_shipped_units_start_as_systemd_starts_them() {
        let t3 = launch(include_str!("../../systemd/t3-serve@.service"), "T3_PORT").unwrap();
        let script =
            r#". /etc/profile.d/workstation.sh; exec t3 serve --host 127.0.0.1 --port 8800 --base-dir "$HOME/.t3""#;
        assert_eq!(t3.words, ["/bin/sh", "-c", script]);
        assert_eq!((&*t3.program, t3.is_quiet, t3.folder), ("t3", true, "/home/ann".into()));

        let jupyter = launch(include_str!("../../systemd/jupyter@.service"), "PORT").unwrap();
        assert!(jupyter.words[2].contains("--no-browser  --ip=127.0.0.1 --port=8800 "), "{:?}", jupyter.words);
        assert_eq!(jupyter.variables["JUPYTER_RUNTIME_DIR"], "/run/jupyter-ann");
        assert_eq!(jupyter.runtime_folders, [Path::new("/run/jupyter-ann")]);
    }

    #[test]
    fn variables_and_specifiers_are_filled_in_and_what_needs_systemd_is_refused() {
        let unit =
            "Environment='MORE=-a -b'\nExecStart=/bin/false\nExecStart=\nExecStart=-serve $MORE 100%% %h/${PORT}";
        assert_eq!(launch(unit, "PORT").unwrap().words, ["serve", "-a", "-b", "100%", "/home/ann/8800"]);
        for unit in ["", "ExecStart=a\nExecStart=b", "ExecStart=a\nType=forking", "ExecStart='a", "ExecStart=$NONE"] {
            assert!(launch(unit, "PORT").is_err(), "{unit}");
        }
    }
}
