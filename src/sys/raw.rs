//! Every `unsafe` call of the crate.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};

use nix::errno::Errno;
use nix::libc;

/// Removes every variable that `keep` refuses, so that no library is steered by the caller's environment.
/// Call it first thing, before any thread exists.
pub fn trim_environment(keep: impl Fn(&str) -> bool) {
    for (name, _) in std::env::vars_os() {
        let removable = !name.is_empty() && !name.as_encoded_bytes().contains(&b'=');
        if removable && !name.to_str().is_some_and(&keep) {
            // SAFETY: the process has one thread, so nothing reads the environment meanwhile.
            unsafe { std::env::remove_var(name) };
        }
    }
}

/// Lets this process clone a repository that another account owns, and bounds its waits on a silent server.
/// Call it before any other use of libgit2, in a process with one thread.
pub fn configure_libgit2(silence: std::time::Duration) -> Result<(), git2::Error> {
    let milliseconds = i32::try_from(silence.as_millis()).unwrap_or(i32::MAX);
    // SAFETY: these set libgit2's globals, and no other thread is inside libgit2.
    unsafe {
        git2::opts::set_verify_owner_validation(false)?;
        git2::opts::set_server_connect_timeout_in_milliseconds(milliseconds)?;
        git2::opts::set_server_timeout_in_milliseconds(milliseconds)
    }
}

/// The UID that made a user namespace. `namespace` is open on a file like /proc/PID/ns/user.
pub fn namespace_owner(namespace: &File) -> io::Result<u32> {
    let mut uid: libc::uid_t = 0;
    // SAFETY: this request writes one `uid_t`, and is given room for one.
    Errno::result(unsafe { libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_OWNER_UID, &raw mut uid) })?;
    Ok(uid)
}

/// The namespace in which a user or PID namespace was made.
pub fn parent_namespace(namespace: &File) -> io::Result<File> {
    // SAFETY: this request takes no argument, and returns a new descriptor that nothing else owns.
    unsafe { Ok(File::from_raw_fd(Errno::result(libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_PARENT))?)) }
}

/// The user namespace that a namespace belongs to.
pub fn owning_user_namespace(namespace: &File) -> io::Result<File> {
    // SAFETY: this request takes no argument, and returns a new descriptor that nothing else owns.
    unsafe { Ok(File::from_raw_fd(Errno::result(libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_USERNS))?)) }
}

/// Has the kernel kill the command's process when the thread that starts it ends, however that ends.
pub fn end_with_this_thread(command: &mut std::process::Command) {
    use std::os::unix::process::CommandExt;
    // SAFETY: between fork and exec this makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?)) };
}
