//! A virtual machine with no network, for what a container cannot show: memory limits, swap and power cuts.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use tempfile::TempDir;

use super::{CHECKOUT, Run, part};

/// It outlasts the machines that boot from it.
pub struct Disk(TempDir);

/// Dropping it cuts the power.
pub struct Vm<'a> {
    qemu: Child,
    answers: Receiver<String>,
    disk: &'a Disk,
}

impl Disk {
    pub fn new() -> Self {
        let folder = tempfile::tempdir_in(part("")).unwrap();
        let files = [
            (env!("CARGO_BIN_EXE_provision-users").into(), "provision-users"),
            (format!("{CHECKOUT}/tests/testbed/vm-agent"), "vm-agent"),
            (format!("{CHECKOUT}/tests/testbed/t3"), "t3"),
            (part("kill-at-step/kill-at-step.so").display().to_string(), "kill-at-step.so"),
        ];
        let writes = files.map(|(from, name)| format!("write {from} {name}\n")).concat();
        let script = format!(
            "cp --sparse=always {} disk; debugfs -w -f - disk <<END\ncd /usr/local/bin\n{writes}END",
            part("vm/disk").display()
        );
        let made = Command::new("sh").args(["-ec", &script]).current_dir(&folder).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        Self(folder)
    }

    pub fn boot_with_systemd(&self) -> Vm<'_> {
        self.start("systemd.mask=serial-getty@ttyS0.service systemd.wants=vm-agent.service")
    }

    /// Takes a few seconds. ext4 then does nothing for a program that forgets to sync.
    pub fn boot(&self) -> Vm<'_> {
        self.start("init=/usr/local/bin/vm-agent rootfstype=ext4 rootflags=noauto_da_alloc,commit=600")
    }

    fn start(&self, more: &str) -> Vm<'_> {
        let flags = "--pdeathsig KILL qemu-system-x86_64 -accel tcg -cpu qemu64 -m 1024 -nic none -nodefaults -display none -no-reboot
             -drive file=disk,format=raw,if=none,id=disk,cache=unsafe -device nvme,drive=disk,serial=1
             -serial file:console -chardev stdio,id=agent,signal=off -serial chardev:agent";
        // QEMU translates code once for each address, so without `norandmaps` it does so again for each process.
        let line = format!(
            "provision-users-testbed root=/dev/nvme0n1 rw rootwait console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests norandmaps {more}"
        );
        let mut qemu = Command::new("setpriv");
        qemu.args(flags.split_whitespace()).arg("-kernel").arg(part("vm/kernel")).args(["-append", &line]);
        let mut qemu = qemu.current_dir(&self.0).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (lines, (sender, answers)) = (BufReader::new(qemu.stdout.take().unwrap()).lines(), channel());
        std::thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let vm = Vm { qemu, answers, disk: self };
        vm.answer();
        vm
    }
}

impl Vm<'_> {
    fn answer(&self) -> Run {
        let line = self.answers.recv_timeout(Duration::from_mins(10)).unwrap_or_else(|error| {
            panic!(
                "the VM does not answer ({error}):\n{}",
                std::fs::read_to_string(self.disk.0.path().join("console")).unwrap()
            )
        });
        let (code, output) = line.split_once(' ').unwrap_or((&line, ""));
        let stdout = String::from_utf8_lossy(&STANDARD.decode(output).unwrap()).into_owned();
        Run { code: code.parse().unwrap(), stdout, stderr: String::new() }
    }

    pub fn run(&self, script: &str) -> Run {
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{}", STANDARD.encode(script)).unwrap();
        let run = self.answer();
        run.hides("panicked at");
        run
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(script).exits(0).stdout.trim_end().to_owned()
    }

    pub fn roster(&self, body: &str) {
        self.sh(&format!(
            "mkdir -p /etc/provision-users; cat >/etc/provision-users/roster.yaml <<'END'\nusers:\n{body}END"
        ));
    }
}

impl Drop for Vm<'_> {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
