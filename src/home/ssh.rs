//! `authorized_keys`. The roster's lines are ours, one by one, and all the others are the user's.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use anyhow::Context;
use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};

use super::file;
use crate::ledger::Written;
use crate::model::{Digest, Problem, Remedy};
use crate::sys::dir::{Attributes, Dir};
use crate::sys::files;

pub const PATH: &str = ".ssh/authorized_keys";
/// Says which lines are ours, so that a key can still be taken away after the ledger is lost.
pub const NOTE: &str = ".ssh/.provision-users";
const NOTE_HEADER: &str =
    "# provision-users looks after these lines of authorized_keys, and leaves all others to you.\n";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edit {
    /// The roster's lines, as earlier runs had them.
    pub former: BTreeSet<String>,
    pub wanted: Vec<String>,
    pub writes_note: bool,
}

/// The file as its user sees it, through any link.
#[derive(Debug, Serialize, Deserialize)]
pub struct KeyFile {
    pub content: Vec<u8>,
    pub is_writable: bool,
}

/// A line's options and its key, without its type and its comment.
fn parts(line: &str) -> Option<(Vec<&str>, &str)> {
    if line.trim_start().starts_with('#') {
        return None;
    }
    let is_type = |word: &str| ["ssh-", "ecdsa-", "sk-"].iter().any(|start| word.starts_with(start));
    let words: Vec<&str> = line.split_whitespace().collect();
    let at =
        words.windows(2).position(|pair| matches!(pair, [kind, key] if is_type(kind) && key.starts_with("AAAA")))?;
    Some((words.get(..at)?.to_vec(), words.get(at + 1)?))
}

impl Edit {
    /// Whether a line lets in a key that has left the roster, or is ours with options that have changed.
    fn is_stale(&self, line: &[u8]) -> bool {
        let line = String::from_utf8_lossy(line);
        let Some((options, key)) = parts(&line) else { return false };
        let options_in = |lines: &mut dyn Iterator<Item = &String>| -> Vec<bool> {
            lines
                .filter_map(|line| parts(line))
                .filter(|(_, other)| *other == key)
                .map(|(own, _)| own == options)
                .collect()
        };
        let (former, wanted) = (options_in(&mut self.former.iter()), options_in(&mut self.wanted.iter()));
        if wanted.is_empty() { !former.is_empty() } else { former.contains(&true) && !wanted.contains(&true) }
    }

    pub fn removes_from(&self, content: &[u8]) -> bool {
        content.split(|byte| *byte == b'\n').any(|line| self.is_stale(line))
    }

    /// Every other byte stays as it is.
    pub fn applied_to(&self, content: &[u8]) -> Vec<u8> {
        let lines = content.split_inclusive(|byte| *byte == b'\n');
        let mut result: Vec<u8> = lines.filter(|line| !self.is_stale(line)).flatten().copied().collect();
        for wanted in &self.wanted {
            let is_it =
                |line: &str| line.trim() == wanted.trim() || parts(line).is_some() && parts(line) == parts(wanted);
            if String::from_utf8_lossy(&result).lines().any(is_it) {
                continue;
            }
            if result.last().is_some_and(|last| *last != b'\n') {
                result.push(b'\n');
            }
            result.extend(wanted.bytes().chain([b'\n']));
        }
        result
    }

    /// Whether a line of the user's has one of our keys with other options, ahead of ours. sshd obeys the first.
    pub fn is_outranked_in(&self, content: &[u8]) -> bool {
        let text = String::from_utf8_lossy(content);
        let ours: Vec<_> = self.wanted.iter().filter_map(|line| parts(line)).collect();
        let first_with = |key: &str| text.lines().filter_map(parts).find(|(_, other)| *other == key);
        ours.iter().any(|(_, key)| first_with(key).is_some_and(|first| !ours.contains(&first)))
    }

    /// `None` if there should be none. Its lines are comments, in case an sshd is ever told to read it.
    pub fn note(&self) -> Option<String> {
        let lines: String = self.wanted.iter().flat_map(|line| ["#> ", line, "\n"]).collect();
        (!lines.is_empty()).then(|| format!("{NOTE_HEADER}{lines}"))
    }
}

pub fn lines_in_note(note: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(note).lines().filter_map(|line| line.strip_prefix("#> ")).map(str::to_owned).collect()
}

/// Version 1 of the ledger has only a digest of the file that we wrote. This finds its lines among the user's.
pub fn lines_written_whole(content: &[u8], written: &Written) -> Vec<String> {
    const MOST_MIXED: usize = 12;
    let text = String::from_utf8_lossy(content);
    let lines: Vec<&str> = text.lines().filter(|line| parts(line).is_some()).take(1000).collect();
    let beginnings = (1..=lines.len()).map(|count| lines.iter().take(count).copied().collect::<Vec<_>>());
    let choices = (1..1_u32 << lines.len().min(MOST_MIXED)).map(|choice| {
        let chosen = lines.iter().take(MOST_MIXED).enumerate().filter(|(index, _)| choice >> index & 1 == 1);
        chosen.map(|(_, line)| *line).collect()
    });
    let ours = beginnings.chain(choices).find(|lines| written.holds(PATH, &Digest::of(lines.join("\n") + "\n")));
    ours.into_iter().flatten().map(str::to_owned).collect()
}

/// Runs as the user, for a file that root does not read: behind a link, or made by someone else.
pub fn read_as_user(home: &Path) -> Result<KeyFile, Problem> {
    let read = || {
        let real = home.join(PATH).canonicalize()?;
        let content = files::read(&real, file::LIMIT)?.context("it is gone")?.content;
        anyhow::Ok(KeyFile { content, is_writable: access(real.parent().unwrap_or(&real), AccessFlags::W_OK).is_ok() })
    };
    read().with_context(|| format!("~/{PATH} cannot be read")).remedy("make it a file of theirs, in a folder of theirs")
}

/// Runs as the user, on the file as it is now.
pub fn apply(home: &Dir, home_path: &Path, edit: &Edit) -> anyhow::Result<()> {
    let write = || {
        let path = home_path.join(PATH);
        let real = match path.canonicalize() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                home.make_folder(".ssh", 0o700).map(|_| path.clone())
            }
            resolved => resolved,
        }?;
        let (folder, name) = real.parent().zip(real.file_name()).context("it names no file")?;
        let (folder, old) = (Dir::open(folder)?, files::read(&real, file::LIMIT)?);
        let new = edit.applied_to(old.as_ref().map_or(&[], |old| &old.content));
        match old {
            Some(old) if old.content == new => {}
            _ if new.is_empty() && !path.is_symlink() => folder.remove(name)?,
            Some(old) => folder.replace(name, &new, Attributes { mode: old.mode, owner: None })?,
            None => drop(folder.create(name, &new, Attributes::PRIVATE)?),
        }
        if edit.writes_note {
            let (folder, name) = (home.make_folder(".ssh", 0o700)?, NOTE.trim_start_matches(".ssh/"));
            match edit.note() {
                Some(note) => folder.replace(name, note.as_bytes(), Attributes::PRIVATE)?,
                None => folder.remove(name)?,
            }
        }
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write ~/{PATH}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(file: &[u8], former: &[&str], wanted: &[&str]) -> Vec<u8> {
        let (former, wanted) = (former.iter().map(ToString::to_string), wanted.iter().map(ToString::to_string));
        Edit { former: former.collect(), wanted: wanted.collect(), writes_note: false }.applied_to(file)
    }

    #[test]
    fn a_key_that_left_goes_in_every_form_and_every_other_byte_stays() {
        let file = b"ssh-rsa AAAAold a\r\n# ssh-rsa AAAAold\nno-pty\tssh-rsa AAAAold renamed\nssh-rsa AAAAown caf\xe9";
        let result = edited(file, &["ssh-rsa AAAAold a"], &["ssh-rsa AAAAnew b"]);
        assert_eq!(result, b"# ssh-rsa AAAAold\nssh-rsa AAAAown caf\xe9\nssh-rsa AAAAnew b\n");
    }

    #[test]
    fn new_options_replace_our_line_and_a_new_comment_adds_none() {
        let (plain, restricted) = ("ssh-rsa AAAAkey a", "from=\"::1\" ssh-rsa AAAAkey a");
        assert_eq!(edited(plain.as_bytes(), &[plain], &[restricted]), format!("{restricted}\n").as_bytes());
        assert_eq!(edited(plain.as_bytes(), &[plain], &["ssh-rsa AAAAkey b"]), plain.as_bytes());
    }

    #[test]
    fn the_lines_of_a_file_that_was_written_whole_are_found_among_the_users() {
        let mut written = Written::default();
        written.settle(PATH, Digest::of("ssh-rsa AAAA1\nssh-rsa AAAA2\n"));
        let found =
            lines_written_whole(b"ssh-rsa AAAAown\nssh-rsa AAAA1\n# a\nssh-rsa AAAAmore\nssh-rsa AAAA2\n", &written);
        assert_eq!(found, ["ssh-rsa AAAA1", "ssh-rsa AAAA2"]);
    }
}
