//! A clone by git itself, for what libgit2 would get wrong. This runs as the user, in a worker.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::order::{NO_BRANCH, NO_LOGIN, Order, UNKNOWN_CA, UNKNOWN_HOST};
use crate::model::{Problem, Remedy};
use crate::sys::{files, process, raw};

/// Settings that change what `git clone` does, and that libgit2 ignores.
const SETTINGS: &str =
    r"^(clone\.|http\.|transfer\.|fetch\.fsck|init\.templatedir|core\.hookspath|core\.attributesfile)";
/// A repository with one of these is not whole by itself, and a copy of its objects is no clone.
const INCOMPLETE: [&str; 2] = ["shallow", "objects/info/alternates"];
/// The run ends the worker at `repo.timeout_seconds`.
const NO_DEADLINE: Duration = Duration::from_hours(24);

/// The proxy variables that a login gets.
fn proxies() -> Vec<(String, String)> {
    let file = files::read(Path::new("/etc/environment"), files::LIMIT).ok().flatten();
    let text = file.map(|file| file.text().into_owned()).unwrap_or_default();
    let pairs = text.lines().filter_map(|line| line.trim().trim_start_matches("export ").split_once('='));
    let is_proxy = |name: &str| ["https_proxy", "http_proxy", "all_proxy", "no_proxy"].contains(&&*name.to_lowercase());
    pairs
        .filter(|(name, _)| is_proxy(name))
        .map(|(name, value)| (name.into(), value.trim_matches(['"', '\'']).into()))
        .collect()
}

/// Whether it is known beforehand that libgit2 falls short.
pub fn is_needed(order: &Order) -> bool {
    let is_special = match order.url.local_path() {
        Some(path) => [path.to_owned(), path.join(".git")].iter().any(|folder| is_incomplete(folder)),
        // libgit2 reads no ssh configuration, and tries only some types of host key.
        None => order.url.web_origin().is_none() || !proxies().is_empty(),
    };
    let has_settings =
        || git2::Config::open_default().and_then(|config| Ok(config.entries(Some(SETTINGS))?.next().is_some()));
    is_special || has_settings().unwrap_or(true)
}

fn is_incomplete(git_folder: &Path) -> bool {
    let packs = files::list(git_folder.join("objects/pack")).unwrap_or_default();
    INCOMPLETE.iter().any(|file| git_folder.join(file).exists()) || packs.iter().any(|name| name.ends_with(".promisor"))
}

fn git(home: &Path) -> Command {
    let mut git = process::command("git");
    git.envs(std::env::vars_os().filter(|(name, _)| name == "USER" || name == "LOGNAME")).envs(proxies());
    git.env("HOME", home).env("GIT_TERMINAL_PROMPT", "0").current_dir(home);
    raw::end_with_this_thread(&mut git);
    git
}

pub fn clone(
    order: &Order,
    branch: Option<&str>,
    into: &Path,
    home: &Path,
    progress: &mut impl FnMut(usize, usize),
) -> Result<(), Problem> {
    let mut git = git(home);
    git.args(["-c", "filter.git-crypt.smudge=cat", "-c", "safe.directory=*", "clone", "--progress", "--origin=origin"]);
    if order.url.local_path().is_some() {
        // A hard-linked object would let its owner alter everyone's history.
        git.args(["--no-local", "--upload-pack=git -c 'safe.directory=*' upload-pack"]);
    }
    git.args(branch.map(|branch| format!("--branch={branch}"))).args(["--", order.url.as_str()]).arg(into);
    let watch = |output: &[u8]| {
        if let Some((done, total)) = String::from_utf8_lossy(output).rsplit('\r').find_map(received) {
            progress(done, total);
        }
    };
    let output = process::capture(&mut git, NO_DEADLINE, watch).remedy("check that git is installed")?;
    if output.status.success() { Ok(()) } else { Err(explain(order, &String::from_utf8_lossy(&output.stderr))) }
}

fn received(line: &str) -> Option<(usize, usize)> {
    let (done, total) = line.strip_prefix("Receiving objects:")?.split(['(', ')']).nth(1)?.split_once('/')?;
    done.parse().ok().zip(total.parse().ok())
}

fn explain(order: &Order, output: &str) -> Problem {
    let is_chatter = |line: &str| {
        line.is_empty() || line.contains('%') || line.starts_with("Cloning into") || line.ends_with(", done.")
    };
    let lines: Vec<&str> = output.split(['\r', '\n']).map(str::trim).filter(|line| !is_chatter(line)).take(6).collect();
    let has = |words: &[&str]| words.iter().any(|word| output.contains(word));
    let remedy = if has(&["Host key verification failed"]) {
        UNKNOWN_HOST
    } else if has(&["certificate"]) {
        UNKNOWN_CA
    } else if has(&["(publickey", "Authentication failed", "could not read Username"]) {
        NO_LOGIN
    } else if has(&["Remote branch"]) {
        NO_BRANCH
    } else if has(&["smudge filter"]) && order.url.local_path().is_some() {
        "git-lfs could not fetch a file: check that it is there, and run `git config --system --add safe.directory PATH`"
    } else if has(&["smudge filter"]) {
        "make `git clone` work for this user: a filter such as git-lfs could not fetch a file"
    } else {
        order.general_remedy()
    };
    Problem::new(
        format!("cannot clone {}: {}", order.url, lines.join("; ").chars().take(500).collect::<String>()),
        remedy,
    )
}
