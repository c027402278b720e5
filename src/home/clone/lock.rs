//! Makes a fresh clone safe to work in without the git-crypt key. Its secrets are ciphertext.

use std::collections::BTreeSet;
use std::path::Path;

use git2::Repository;

use super::order::Order;
use crate::sys::dir::{Attributes, Dir};
use crate::sys::files;

const GUARD_NAME: &str = "git-crypt-guard";
const GUARD: &[u8] = include_bytes!("../../../skel/git-crypt-guard");

pub fn install(repository: &Repository, order: &Order) -> anyhow::Result<()> {
    let git_dir = Dir::open(repository.path())?;
    git_dir.make_folder("hooks", 0o755)?.replace("pre-commit", GUARD, Attributes::PROGRAM)?;

    let mut config = repository.config()?.open_level(git2::ConfigLevel::Local)?;
    for filter in filters(repository)? {
        config.set_str(&format!("filter.{filter}.smudge"), "cat")?;
        config.set_str(
            &format!("filter.{filter}.clean"),
            r#"sh "$(git rev-parse --git-common-dir)/git-crypt-guard" clean %f"#,
        )?;
        config.set_bool(&format!("filter.{filter}.required"), true)?;
    }
    if let Some(url) = &order.push_url {
        config.set_str("remote.origin.pushurl", url.as_str())?;
    }
    // git refuses a local remote that another account owns. This excepts that one remote, for this clone alone.
    for (url, service) in [(&order.url, "upload-pack"), (order.push_url.as_ref().unwrap_or(&order.url), "receive-pack")]
    {
        if url.local_path().is_some() {
            config.set_str(
                &format!("remote.origin.{}", service.replace('-', "")),
                &format!("git -c 'safe.directory=*' {service}"),
            )?;
        }
    }
    // This comes last: its time is how `is_untouched` knows when the clone was finished.
    Ok(git_dir.replace(GUARD_NAME, GUARD, Attributes::PROGRAM)?)
}

/// Whether nothing in a clone of ours has changed since it was made. `git status` rewrites the index, which is no work.
pub fn is_untouched(clone: &Path) -> bool {
    let (git, modified) =
        (clone.join(".git"), |path: &Path| path.symlink_metadata().and_then(|found| found.modified()).ok());
    let Some(finished) = modified(&git.join(GUARD_NAME)) else { return false };
    let is_old =
        |path: &Path| path == git || path == git.join("index") || modified(path).is_some_and(|time| time <= finished);
    walkdir::WalkDir::new(clone).into_iter().all(|entry| entry.is_ok_and(|entry| is_old(entry.path())))
}

/// The words of every `.gitattributes`, without its comments.
pub fn attributes(repository: &Repository) -> Result<BTreeSet<String>, git2::Error> {
    let (index, mut words) = (repository.index()?, BTreeSet::new());
    let attribute_files = index.iter().filter(|entry| entry.path.ends_with(b".gitattributes"));
    for blob in attribute_files.filter_map(|entry| repository.find_blob(entry.id).ok()) {
        let text = String::from_utf8_lossy(blob.content());
        words.extend(
            text.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace).map(str::to_owned),
        );
    }
    Ok(words)
}

/// The default filter, and one for each named key that a `.gitattributes` mentions.
fn filters(repository: &Repository) -> Result<BTreeSet<String>, git2::Error> {
    let words = attributes(repository)?;
    let named =
        words.iter().filter_map(|word| word.strip_prefix("filter=")).filter(|name| name.starts_with("git-crypt-"));
    Ok(named.chain(["git-crypt"]).map(str::to_owned).collect())
}

/// Keeps git from ever adding a file that is about to be delivered into a clone. Tells whether the clone's folder is there.
pub fn exclude(home: &Path, clone: &str, file: &str) -> anyhow::Result<bool> {
    let root = home.join(clone);
    if root.join(".git").is_dir() {
        let (path, line) = (root.join(".git/info/exclude"), file.strip_prefix(clone).unwrap_or(file));
        let found = files::read(&path, files::LIMIT)?.map(|found| found.text().into_owned()).unwrap_or_default();
        if !found.lines().any(|known| known == line) {
            Dir::open(&root.join(".git"))?.make_folder("info", 0o755)?.replace(
                "exclude",
                format!("{found}\n{line}\n").as_bytes(),
                Attributes::PUBLIC,
            )?;
        }
    }
    Ok(root.is_dir())
}
