//! A tool's own login: making one, and removing it.

use std::path::Path;
use std::process::{Command, ExitStatus};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};
use serde_json::Value;

use crate::home::logins::disk::{self, Content};
use crate::home::logins::{Logins, key_file, replaced};
use crate::home::tools::{Field, Tool};
use crate::model::{Problem, Remedy};
use crate::sys::dir::Attributes;
use crate::sys::{files, process};

/// A tool may delete its login before it knows that the new one works. So a copy waits beside it, even through a kill.
pub fn log_in(home: &Path, tool: &Tool, logins: &Logins) -> Result<(), Problem> {
    let (path, spare) = (home.join(tool.login.path), home.join(replaced::spare_path(tool.provider)));
    let (left, present) = (disk::read(&spare)?, disk::read(&path)?);
    if let Content::Bytes(file) = &left {
        if present == Content::Absent {
            disk::write(&path, file)?;
        } else if present != left && is_only_copy(home, tool, &left, logins)? {
            disk::write(&home.join(replaced::login_path(tool.provider)), file)?;
        }
    }
    let (old_file, old_logins) = (disk::read(&path)?, own_logins(home, tool)?);
    if let Content::Bytes(file) = &old_file {
        disk::write(&spare, file)?;
    }
    let status = run(home, tool);
    let has_appeared = own_logins(home, tool)?.iter().any(|login| !old_logins.contains(login));
    if let Content::Bytes(file) = &old_file {
        if has_appeared && is_only_copy(home, tool, &old_file, logins)? {
            disk::write(&home.join(replaced::login_path(tool.provider)), file)?;
        }
        if !has_appeared && disk::read(&path)? != old_file {
            disk::write(&path, file)?;
        }
        files::remove(&spare)?;
    }
    let status = status?;
    if has_appeared {
        return Ok(());
    }
    let cause = format!("{} did not log you in ({status}); what you had before is unchanged", tool.program);
    Err(Problem::new(cause, "see what it said above"))
}

fn run(home: &Path, tool: &Tool) -> Result<ExitStatus, Problem> {
    let path = format!("{}/.local/bin:{}", home.display(), process::PATH);
    let child = Command::new(tool.program).args(tool.flow).env("PATH", path).env("HOME", home).spawn();
    // Ctrl-C is for the tool: we still have to put the old login back. A child would inherit an earlier mask.
    let _ = SigSet::from_iter([Signal::SIGINT, Signal::SIGQUIT, Signal::SIGHUP]).thread_block();
    let status = child.and_then(|mut child| child.wait());
    status.with_context(|| format!("cannot run {}", tool.program)).remedy("ask an admin to install it")
}

fn own_logins(home: &Path, tool: &Tool) -> Result<Vec<Value>, Problem> {
    let mut found = Vec::new();
    for field in tool.own_logins() {
        if let Content::Bytes(file) = disk::read(&home.join(field.path))? {
            found.extend(field.value_in(&file));
        }
    }
    Ok(found)
}

/// Whether the file holds a login that was neither delivered nor pasted.
fn is_only_copy(home: &Path, tool: &Tool, found: &Content, logins: &Logins) -> Result<bool, Problem> {
    let Content::Bytes(content) = found else { return Ok(false) };
    let Some(file) = &tool.key_file else { return Ok(tool.login.is_in(content)) };
    let is_pasted = logins.in_force().get(&file.kind).is_some_and(|key| found.is(&(file.render)(key)));
    Ok(!is_pasted && key_file::delivery_in(home, file, found)?.is_none())
}

/// Removes every login that was made with the tool itself, and the setting that would go on asking for it.
pub fn log_out(home: &Path, tool: &Tool) -> Result<(), Problem> {
    for field in tool.own_logins().chain(&tool.selection) {
        remove(home, field)?;
    }
    if let Some(file) = &tool.key_file
        && key_file::delivery_in(home, file, &disk::read(&home.join(file.field.path))?)?.is_none()
    {
        remove(home, &file.field)?;
    }
    files::remove(&home.join(replaced::spare_path(tool.provider)))?;
    files::remove(&home.join(replaced::login_path(tool.provider)))
}

fn remove(home: &Path, field: &Field) -> Result<(), Problem> {
    let path = home.join(field.path);
    let file = match disk::read(&path)? {
        Content::Bytes(file) if field.is_in(&file) => file,
        _ => return Ok(()),
    };
    if !field.shares_file {
        return files::remove(&path);
    }
    let mut rest: Value = serde_json::from_slice(&file).map_err(|_| {
        let cause = format!("~/{} is not plain JSON, and may hold other things", field.path);
        Problem::new(cause, format!("take `{}` out of it by hand", field.name()))
    })?;
    let (parent, name) = field.pointer.rsplit_once('/').unwrap_or_default();
    if let Some(Value::Object(parent)) = rest.pointer_mut(parent) {
        parent.shift_remove(name);
    }
    if rest.as_object().is_some_and(serde_json::Map::is_empty) {
        return files::remove(&path);
    }
    // Settings are often a link into the user's dotfiles.
    let target = path.canonicalize().unwrap_or(path);
    files::write(&target, format!("{rest:#}\n").as_bytes(), Attributes::PRIVATE)
}
