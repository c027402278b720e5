//! The roster's lines in each `authorized_keys`.

use std::collections::BTreeSet;

use crate::engine::context::Context;
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::worker::Job;
use crate::home::{file, ssh, worker};
use crate::ledger::Record;
use crate::model::{Account, Change, Problem, Topic, UserName};
use crate::sys::dir::Entry;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SSH, occasions: &[] };

struct SshKeys<'a>(&'a Context);

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(SshKeys(context)))
}

/// A plain file of theirs is read by root. Any other is looked at as the user, which costs a process.
fn read(found: file::HomeFile, account: &Account) -> Result<ssh::KeyFile, Problem> {
    match found {
        Entry::Absent => Ok(ssh::KeyFile { content: Vec::new(), is_writable: true }),
        Entry::Is(content) if (content.len() as u64) < file::LIMIT => Ok(ssh::KeyFile { content, is_writable: true }),
        Entry::Is(_) | Entry::Other(_) => worker::read_keys(account),
    }
}

impl<'a> Subject<'a> for SshKeys<'a> {
    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let (account, name) = (&home.member.account, home.member.name());
        let wanted: Vec<String> = home.member.user.ssh_keys.iter().map(ToString::to_string).collect();
        // Without a record, only the home knows whether keys were ever put there.
        let has_had_none = |record: &Record| record.ssh_keys.is_empty() && !record.files.knows(ssh::PATH);
        if wanted.is_empty() && self.0.ledger.account(name).is_some_and(has_had_none) {
            return;
        }
        let [found, note] = [ssh::PATH, ssh::NOTE].map(|path| file::observe(home.dir, path, account.uid));
        let Some((found, note)) = home.seen(Topic::SSH, found.and_then(|found| Ok((found, note?)))) else { return };
        let Some(record) = home.person.account_mut() else { return };
        let mut edit = ssh::Edit { former: record.ssh_keys.clone(), wanted, writes_note: false };
        if let Entry::Is(note) = &note {
            edit.former.extend(ssh::lines_in_note(note));
        }
        if edit.wanted.is_empty() && edit.former.is_empty() && !record.files.knows(ssh::PATH) {
            return;
        }
        let file = match read(found, account) {
            Ok(file) => file,
            Err(problem) => {
                return home.steps.warn(name, Topic::SSH, problem.at("the roster's keys are not kept in step"));
            }
        };
        edit.writes_note = file.is_writable
            && match &note {
                Entry::Is(note) => edit.note().is_none_or(|wanted| wanted.as_bytes() != note),
                Entry::Absent => !edit.wanted.is_empty(),
                Entry::Other(_) => false,
            };
        if record.files.knows(ssh::PATH) {
            edit.former.extend(ssh::lines_written_whole(&file.content, &record.files));
            record.files.forget(ssh::PATH);
        }
        let result = edit.applied_to(&file.content);
        let is_in_step = result == file.content;
        if edit.is_outranked_in(&result) {
            let cause =
                format!("an earlier line of ~/{} has a roster key with other options, and sshd obeys that", ssh::PATH);
            home.steps.warn(name, Topic::SSH, Problem::new(cause, "delete that line, which is not ours to change"));
        }
        record.ssh_keys = edit.wanted.iter().cloned().collect();
        if !is_in_step {
            record.ssh_keys.extend(edit.former.iter().cloned());
        }
        if !is_in_step && !file.is_writable {
            let remedy = "edit it by hand, or give them the folder that it lies in";
            let cause =
                |what: &str| Problem::new(format!("~/{} is not theirs to change, and {what}", ssh::PATH), remedy);
            if edit.removes_from(&file.content) {
                home.steps.fail(name, Topic::SSH, cause("still lets in a key that has left the roster"));
            } else {
                home.steps.warn(name, Topic::SSH, cause("lacks some of the roster's keys"));
            }
        } else if !is_in_step || edit.writes_note {
            home.steps.jobs.push(describe(name, &edit, &file.content).then(Job::Keys(edit)));
        }
    }
}

/// The diff shows the roster's lines alone.
fn describe(name: &UserName, edit: &ssh::Edit, content: &[u8]) -> Change {
    let path = ssh::PATH;
    let change = match edit.applied_to(content) {
        same if same == content => {
            return Change::update(name, Topic::SSH, format!("note which lines of ~/{path} are the roster's"));
        }
        _ if content.is_empty() => Change::add(name, Topic::SSH, format!("write ~/{path}")),
        _ if edit.wanted.is_empty() => {
            Change::remove(name, Topic::SSH, format!("take the roster's keys out of ~/{path}"))
        }
        _ => Change::update(name, Topic::SSH, format!("update ~/{path}")),
    };
    let text = String::from_utf8_lossy(content);
    let old: String = edit.former.iter().filter(|line| text.contains(&***line)).flat_map(|line| [line, "\n"]).collect();
    let new: String = BTreeSet::from_iter(&edit.wanted).into_iter().flat_map(|line| [line, "\n"]).collect();
    change.with_diff(&old, &new)
}
