//! A Debian container whose root is an overlay in memory. Every command of a test runs inside one.

use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::{CHECKOUT, eventually, isolate, part};

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub struct Host {
    name: String,
    launcher: Child,
    init: u32,
}

#[derive(Debug)]
pub struct Run {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn all(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, code, "wrong exit code, after:\n{}", self.all());
        self
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.all().contains(text), "`{text}` is missing from:\n{}", self.all());
        self
    }

    #[track_caller]
    pub fn hides(&self, text: &str) -> &Self {
        assert!(!self.all().contains(text), "`{text}` shows in:\n{}", self.all());
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}:\n{}", self.all()))
    }
}

fn children(pid: u32) -> Vec<u32> {
    let listed = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    listed.split_whitespace().map(|pid| pid.parse().unwrap()).collect()
}

/// The descendant of `pid` that is the first process of a running container.
fn find_init(pid: u32) -> Option<u32> {
    children(pid).into_iter().find_map(|child| {
        let name = std::fs::read_to_string(format!("/proc/{child}/comm")).unwrap_or_default();
        matches!(name.trim(), "systemd" | "(sd-stubinit)").then_some(child).or_else(|| find_init(child))
    })
}

impl Host {
    /// A client that asks nothing. The default key exchange would take most of each login's time.
    pub const SSH: &str = "ssh -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o KexAlgorithms=curve25519-sha256";

    /// A host in which systemd is not running.
    pub fn cold() -> Self {
        Self::cold_with(&[])
    }

    /// With further arguments for systemd-nspawn.
    pub fn cold_with(arguments: &[&str]) -> Self {
        Self::furnished("image", &[arguments, &["--as-pid2", "sleep", "infinity"]].concat())
    }

    /// A host with systemd, journald, logind, sshd, cron and atd running.
    pub fn booted() -> Self {
        Self::booted_with(&[])
    }

    pub fn booted_with(arguments: &[&str]) -> Self {
        let host = Self::furnished("image", &[arguments, &["--boot"]].concat());
        host.await_boot();
        host
    }

    /// A booted host that also has the terminal, nftables, the proxies, Chromium and Jupyter.
    pub fn web() -> Self {
        let bind = |from, to| format!("--bind-ro={}:{to}", part(from).display());
        let (ttyd, jupyter) = (bind("ttyd/ttyd", "/usr/local/bin/ttyd"), bind("jupyter", "/opt/jupyter"));
        let (browser, traefik) = (bind("browser", "/opt/browser"), bind("traefik", "/opt/traefik"));
        let arguments = [&ttyd, &jupyter, &browser, &traefik, "--capability=CAP_NET_ADMIN", "--boot"];
        let host = Self::furnished("web-image", &arguments);
        host.await_boot();
        host
    }

    fn furnished(image: &str, mode: &[&str]) -> Self {
        let binds = [
            (env!("CARGO_BIN_EXE_provision-users").into(), "/usr/local/bin/provision-users"),
            (part("claude/claude"), "/opt/tools/claude"),
            (part("ai-tools"), "/opt/ai-tools"),
            (part("openbao/bao"), "/opt/tools/bao"),
            (part("kubectl/kubectl"), "/opt/tools/kubectl"),
            (part("git-lfs/git-lfs"), "/opt/tools/git-lfs"),
            (part("promtool/promtool"), "/opt/tools/promtool"),
            (part("kill-at-step/kill-at-step.so"), "/opt/tools/kill-at-step.so"),
        ];
        let mut arguments: Vec<String> =
            binds.iter().map(|(from, to)| format!("--bind-ro={}:{to}", from.display())).collect();
        arguments.push("--volatile=overlay".into());
        arguments.extend(mode.iter().map(ToString::to_string));
        let host = Self::launch(&part(image), &arguments);
        // No test reaches a public server, and OpenSSL takes longer to read all the public CAs than most commands take.
        host.sh(
            "cp -r /checkout/example/base /checkout/example/infra.git /checkout/manifests/managed-settings.json /srv
                 chmod -R u=rwX,go=rX /srv
                 mkdir -p /etc/provision-users
                 sed -i '/END CERTIFICATE/q' /etc/ssl/certs/ca-certificates.crt",
        );
        host
    }

    /// Starts a host from any image. The checkout is at /checkout, read-only.
    pub fn launch(image: &Path, arguments: &[String]) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        isolate();
        let name = format!("pu-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let mut launcher = Command::new("setpriv");
        launcher.args(["--pdeathsig", "TERM", &format!("{CHECKOUT}/tests/testbed/host"), &name]).arg(image);
        launcher.arg(format!("--bind-ro={CHECKOUT}:/checkout")).args(arguments);
        let mut launcher = launcher.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut init = None;
        eventually("the host starts", || {
            assert!(
                launcher.try_wait().unwrap().is_none(),
                "the host did not start: {}",
                std::io::read_to_string(launcher.stderr.take().unwrap()).unwrap()
            );
            init = find_init(launcher.id());
            init.is_some()
        });
        Self { name, launcher, init: init.unwrap() }
    }

    pub fn await_boot(&self) {
        eventually("the host has booted", || {
            matches!(self.run("systemctl is-system-running --wait").stdout.trim(), "running" | "degraded")
        });
    }

    /// Runs a script as root. It first makes sure that it is in this throwaway host, and not on the machine itself.
    pub fn feed(&self, script: &str, input: &[u8]) -> Run {
        let guard = format!(
            "[ \"$(</run/host/container-manager)\" = systemd-nspawn ] && [ -d /checkout ] || {{ echo 'not in {}' >&2; exit 99; }}",
            self.name
        );
        let mut command = Command::new("/usr/bin/nsenter");
        command.env_clear().envs([("PATH", PATH), ("HOME", "/root"), ("LANG", "C.UTF-8")]);
        command.args(["--all", "--target", &self.init.to_string()]);
        command.args(["bash", "-ec", &format!("{guard}\numask 022; cd /\n{script}")]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let run = Run {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        };
        run.hides("panicked at");
        run
    }

    pub fn run(&self, script: &str) -> Run {
        self.feed(script, b"")
    }

    /// Runs a script that must succeed, and gives its output without the last newline.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let run = self.run(script);
        assert_eq!(run.code, 0, "this failed:\n{script}\n{}", run.all());
        run.stdout.trim_end().to_owned()
    }

    pub fn holds(&self, script: &str) -> bool {
        self.run(script).code == 0
    }

    #[track_caller]
    pub fn until(&self, script: &str) {
        eventually(script, || self.holds(script));
    }

    /// Runs a script in a user's login shell.
    pub fn run_as(&self, user: &str, script: &str) -> Run {
        let script = shlex::try_quote(&format!("set -e\n{script}")).unwrap().into_owned();
        self.run(&format!(
            "home=$(getent passwd {user} | cut -d: -f6); cd \"$home\"
             exec setpriv --reuid {user} --regid \"$(id -g {user})\" --init-groups env HOME=\"$home\" USER={user} bash -lc {script}"
        ))
    }

    #[track_caller]
    pub fn sh_as(&self, user: &str, script: &str) -> String {
        self.run_as(user, script).exits(0).stdout.trim_end().to_owned()
    }

    #[track_caller]
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        self.feed(&format!("mkdir -p \"$(dirname '{path}')\"; cat >'{path}'"), content.as_ref()).exits(0);
    }

    /// Writes a file that only root can read.
    pub fn write_secret(&self, path: &str, content: &str) {
        self.write(path, content);
        self.sh(&format!("chmod 600 '{path}'"));
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        self.run(&format!("cat '{path}'")).exits(0).stdout.clone()
    }

    /// Copies the files of one of its folders to a folder of the machine.
    pub fn copy_out(&self, from: &str, to: &Path) {
        std::fs::create_dir_all(to).unwrap();
        for file in std::fs::read_dir(format!("/proc/{}/root{from}", self.init)).unwrap().flatten() {
            std::fs::copy(file.path(), to.join(file.file_name())).unwrap();
        }
    }

    /// Writes the roster. `body` follows the line `users:`.
    pub fn roster(&self, body: &str) {
        self.write("/etc/provision-users/roster.new", format!("users:\n{body}"));
        self.sh("mv /etc/provision-users/roster.new /etc/provision-users/roster.yaml");
    }

    /// Puts a tool of the testbed, or the stand-in for t3, on everyone's PATH.
    pub fn install(&self, tool: &str) {
        match tool {
            "t3" => self.sh("install -m 755 /checkout/tests/testbed/t3 /usr/local/bin/t3"),
            "jupyter-lab" => self.sh("ln -s /opt/jupyter/bin/jupyter-lab /usr/local/bin"),
            "codex" | "gemini" => self.sh(&format!("ln -sf /opt/ai-tools/bin/{{node,{tool}}} /usr/local/bin")),
            _ => self.sh(&format!("ln -s /opt/tools/{tool} /usr/local/bin/{tool}")),
        };
    }

    /// Runs the program.
    pub fn pu(&self, arguments: &str) -> Run {
        self.run(&format!("provision-users {arguments}"))
    }

    /// Applies the roster, which must succeed and leave nothing for a second plan.
    #[track_caller]
    pub fn apply(&self) -> Run {
        self.apply_exiting(0)
    }

    #[track_caller]
    pub fn apply_exiting(&self, code: i32) -> Run {
        let run = self.pu("apply");
        run.exits(code);
        self.assert_converged();
        run
    }

    #[track_caller]
    pub fn assert_converged(&self) {
        let changes = &self.pu("plan --json").json()["changes"];
        assert_eq!(changes.as_array().unwrap().len(), 0, "the second plan is not empty: {changes:#}");
    }

    #[track_caller]
    pub fn converge(&self, body: &str) -> Run {
        self.roster(body);
        self.apply()
    }

    /// Everything under `paths`: kind, owner, mode, link target and content.
    pub fn contents(&self, paths: &str) -> String {
        self.sh(&format!("find {paths} -printf '%p %y %U:%G %m %l\\n' | sort; find {paths} -type f -print0 | sort -z | xargs -0r sha256sum"))
    }

    /// Like [`Host::contents`], and it also changes when anything is rewritten as it was.
    pub fn snapshot(&self, paths: &str) -> String {
        self.contents(paths) + &self.sh(&format!("find {paths} -printf '%p %i %T@ %C@\\n' | sort"))
    }

    /// What the stand-in for t3 on a port says about itself, once it answers.
    #[track_caller]
    pub fn server(&self, port: u16) -> Value {
        let ask = format!("curl -sf http://127.0.0.1:{port}/");
        self.until(&ask);
        self.run(&ask).json()
    }

    /// Makes the key pair /root/NAME, and gives the public half.
    pub fn ssh_key(&self, name: &str) -> String {
        self.sh(&format!("ssh-keygen -q -t ed25519 -N '' -C {name} -f /root/{name}; cat /root/{name}.pub"))
    }

    /// Logs in over SSH with the key of the user's name.
    pub fn ssh(&self, user: &str, command: &str) -> Run {
        let command = shlex::try_quote(command).unwrap();
        self.run(&format!("{} -o LogLevel=error -i /root/{user} {user}@127.0.0.1 {command}", Self::SSH))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if find_init(self.launcher.id()) == Some(self.init) {
            let _ = kill(Pid::from_raw(self.init.cast_signed()), Signal::SIGKILL);
        }
        let _ = self.launcher.wait();
    }
}
