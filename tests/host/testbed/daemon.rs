//! A server's process, which ends with the test.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::{isolate, part};

pub struct Daemon(Child);

impl Daemon {
    pub fn start(program: &str, folder: &Path, arguments: &str) -> Self {
        isolate();
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL"]).arg(part(program)).args(arguments.split_whitespace());
        command.current_dir(folder).env_clear().env("HOME", folder).env("PATH", "/usr/bin:/bin");
        // They are all written in Go, and would spend much of their short lives collecting garbage.
        command.env("GOGC", "800").env("GOMEMLIMIT", "2GiB");
        Self(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
