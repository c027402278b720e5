use std::path::Path;
use std::process::Command;

use crate::testbed::{CHECKOUT, Host, part};

/// Runs a build step on the machine itself. It writes only to `folder` and to build caches.
pub fn build(folder: &Path, script: &str) {
    crate::testbed::isolate();
    let mut command = Command::new("bash");
    command
        .args(["-ec", script])
        .current_dir(folder)
        .env("CHECKOUT", CHECKOUT)
        .env("BINARY", env!("CARGO_BIN_EXE_provision-users"));
    // The binary under test is several times as large as a release, and gzip's highest level takes seconds over it.
    command.env("DPKG_DEB_COMPRESSOR_LEVEL", "1");
    let output = command.env("CARGO", env!("CARGO")).env_remove("RUSTC_WORKSPACE_WRAPPER").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Installs the program in a host that cannot see the checkout, and runs the main job there.
fn init_and_rehearse(folder: &Path, install: &str) -> Host {
    let arguments = ["--volatile=overlay".into(), format!("--bind-ro={}:/built", folder.display()), "--boot".into()];
    let host = Host::launch(&part("image"), &arguments);
    host.await_boot();
    host.sh(&format!("umount /checkout; {install}; provision-users init"));
    let run = host.pu("rehearse");
    run.exits(0)
        .says("example1  uid=")
        .says("~/.claude/rules/base ->")
        .says("~/code  a clone on master")
        .says("== Second pass\n\nNo changes");
    host.pu("init").exits(1).says("exists");
    host.run("cd /etc/provision-users; : >packages.txt; : >tools.yaml; provision-users setup")
        .exits(0)
        .says("the timer is left off");
    host.sh("sed -i s/example.one/first/g\\;s/example.two/second/g /etc/provision-users/roster.yaml");
    host
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_package_runs_the_main_job_and_its_removal_leaves_accounts_and_data() {
    let folder = tempfile::tempdir().unwrap();
    build(folder.path(), "$CHECKOUT/packaging/build-deb . $BINARY");
    let host = init_and_rehearse(folder.path(), "dpkg -i /built/*.deb");
    host.run("zcat /usr/share/man/man1/provision-users-offboard.1.gz; bash -n /usr/share/bash-completion/completions/provision-users").exits(0).says("destroy");
    host.run("systemctl is-active provision-users-watch.timer").exits(3);
    host.pu("setup").exits(0);
    host.apply();
    host.until("systemctl is-active provision-users.timer && ! systemctl list-jobs | grep provision-users");

    // An upgrade from a release without the watch finds only the timer running.
    host.sh("systemctl is-active provision-users-watch.timer; systemctl stop provision-users-watch.timer");
    let gateway =
        || host.sh("curl -sf http://127.0.0.1:3780/healthz; systemctl show -P MainPID provision-users-gateway");
    let old = gateway();
    host.sh("dpkg -i /built/*.deb");
    assert_ne!(gateway(), old);
    host.until("systemctl is-active provision-users-watch.timer");

    let kept = "/home /etc/passwd /etc/t3-serve /etc/provision-users /var/lib/provision-users/ledger.json";
    let before = host.contents(kept);
    host.sh("dpkg --purge provision-users");
    assert_eq!(host.contents(kept), before);
    host.run("systemctl is-active provision-users.timer").exits(3);
    host.run("systemctl is-active provision-users-watch.timer").exits(3);
    host.run("curl -s http://127.0.0.1:3780/healthz").exits(7);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn cargo_install_from_git_gives_a_program_that_needs_nothing_from_the_checkout() {
    let folder = part("").join("cargo-install");
    std::fs::create_dir_all(&folder).unwrap();
    // Fixed dates give the same sources the same commit, so that cargo has nothing to build again.
    build(
        &folder,
        "rm -rf source; mkdir source; (cd $CHECKOUT; git ls-files -coz --exclude-standard | tar --null -T- --ignore-failed-read -c) | tar -x --no-same-owner -C source
         export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com,DATE=2026-01-01T00:00:00Z}
         git -C source init -q; git -C source add -A; git -C source commit -q --no-gpg-sign -m source
         # There is no network here. Offline, cargo reads no repository, so a first call that finds nothing fetches it.
         $CARGO install --git file://$PWD/source --root root no-such-package || true
         $CARGO install --offline --quiet --force --locked --debug --git file://$PWD/source --root root --target-dir target",
    );
    let host = init_and_rehearse(&folder.join("root"), "install /built/bin/provision-users /usr/local/sbin");
    host.sh("mv /usr/local/sbin/provision-users /root; mv /etc/provision-users /srv/ws; /root/provision-users setup --roster /srv/ws/roster.yaml");
    host.sh("systemctl start provision-users; id example1");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_workstation_image_has_nothing_of_the_machine_that_built_it() {
    let image = part("node-images/io.containerd.snapshotter.v1.overlayfs/snapshots/1/fs");
    let host = Host::cold_with(&[&format!("--bind-ro={}:/image", image.display())]);
    host.sh("cd /image; test -x usr/bin/provision-users; test -d dev");
    let left = host.sh("cd /image; find root tmp dev var/log var/cache/apt var/lib/apt/lists ! -type d
         find . etc etc/apt/apt.conf.d -maxdepth 1 -name build -o -name resolv.conf -o -name hostname -o -name '99*'
         find etc/apt/sources.list* -type f -size +0; awk -F: '$3 == 65532' etc/passwd");
    assert_eq!(left, "");
}
