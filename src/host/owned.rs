//! A machine-wide file whose whole content is ours. Anyone else's version is backed up before it is replaced.

use std::path::{Path, PathBuf};

use crate::ledger::{self, Ledger};
use crate::model::{Change, Digest, Effect, Observed, Plan, Problem, Topic};
use crate::secrets::scan;
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};
use crate::sys::privilege;

#[derive(Debug)]
pub struct Wanted<'a> {
    pub subject: Topic,
    pub path: &'a str,
    pub content: &'a str,
    pub attributes: Attributes,
}

#[derive(Debug)]
pub struct Write {
    path: String,
    content: Vec<u8>,
    attributes: Attributes,
    backup: Option<(PathBuf, Vec<u8>)>,
    tracked: bool,
}

impl Write {
    /// A write that keeps what others put in the file, which therefore never becomes ours.
    pub fn shared(path: &str, content: Vec<u8>, attributes: Attributes) -> Self {
        Self { path: path.to_owned(), content, attributes, backup: None, tracked: false }
    }

    /// Adds a line to the start of a file.
    pub fn prepending(path: &str, found: &StoredFile, line: &str) -> Self {
        Self::shared(path, [line.as_bytes(), b"\n", &found.content].concat(), found.attributes())
    }

    /// Adds a line to the end of a file, or makes the file.
    pub fn appending(path: &str, found: Option<&StoredFile>, line: &str) -> Self {
        let mut content = found.map(|found| found.content.clone()).unwrap_or_default();
        if content.last().is_some_and(|last| *last != b'\n') {
            content.push(b'\n');
        }
        content.extend(line.bytes().chain([b'\n']));
        Self::shared(path, content, found.map_or(Attributes::PUBLIC, StoredFile::attributes))
    }
}

pub fn plan(wanted: &Wanted<'_>, found: &Observed<StoredFile>, ledger: &mut Ledger, plan: &mut Plan<Write>) {
    let Wanted { subject, path, content, attributes } = *wanted;
    let digest = Digest::of(content);
    let mut write = Write { tracked: true, ..Write::shared(path, content.into(), attributes) };
    let change = match found {
        Observed::Unknown(problem) => return plan.fail(None, subject, problem.clone()),
        Observed::Absent => Change::new(Effect::Add, None, subject, format!("write {path}")),
        Observed::Present(found) if found.content == content.as_bytes() => {
            if (found.mode, found.uid) == (attributes.mode, privilege::own_uid()) {
                return ledger.files.settle(path, digest);
            }
            Change::new(Effect::Update, None, subject, format!("make {path} root's, with mode {:04o}", attributes.mode))
        }
        Observed::Present(found) => {
            let old = Digest::of(&found.content);
            if ledger.files.holds(path, &old) && scan::locate(&found.text()).is_none() {
                Change::new(Effect::Update, None, subject, format!("update {path}")).with_diff(&found.text(), content)
            } else {
                // No diff: what someone else wrote may hold a secret.
                let name = Path::new(path).file_name().unwrap_or_default().display();
                let backup = ledger::state_path("backups").join(format!("{name}.{}", old.short()));
                let summary = format!("replace {path}, which someone else wrote; a copy goes to {}", backup.display());
                write.backup = Some((backup, found.content.clone()));
                Change::new(Effect::Update, None, subject, summary)
            }
        }
    };
    ledger.files.expect(path, digest);
    plan.step(change, write);
}

pub fn apply(write: &Write, ledger: &mut Ledger) -> Result<(), Problem> {
    if let Some((path, content)) = &write.backup {
        ledger::make_private(&ledger::state_path("backups"))?;
        files::write(path, content, Attributes::PRIVATE)?;
    }
    files::write(Path::new(&write.path), &write.content, write.attributes)?;
    if write.tracked {
        ledger.files.settle(&write.path, Digest::of(&write.content));
    }
    Ok(())
}
