//! Who made the container that a process is in. It takes `CAP_SYS_PTRACE` to open another user's namespace.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;

use super::raw;
use crate::model::Uid;

/// Who made the outermost of the user namespaces around `namespace`. Whatever is nested in it is theirs too.
pub fn maker_of_user_namespace(namespace: File) -> io::Result<Uid> {
    if is_ours(&namespace, "user")? {
        return Ok(Uid::ROOT);
    }
    raw::namespace_owner(&outermost(namespace, "user")?).map(Uid)
}

/// The same for a PID namespace. Only root can make one without first making a user namespace.
pub fn maker_of_pid_namespace(namespace: File) -> io::Result<Uid> {
    maker_of_user_namespace(raw::owning_user_namespace(&outermost(namespace, "pid")?)?)
}

fn outermost(mut namespace: File, kind: &str) -> io::Result<File> {
    loop {
        let parent = raw::parent_namespace(&namespace)?;
        if is_ours(&parent, kind)? {
            return Ok(namespace);
        }
        namespace = parent;
    }
}

fn is_ours(namespace: &File, kind: &str) -> io::Result<bool> {
    let (found, ours) = (namespace.metadata()?, fs::metadata(format!("/proc/self/ns/{kind}"))?);
    Ok((found.dev(), found.ino()) == (ours.dev(), ours.ino()))
}
