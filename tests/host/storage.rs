//! Homes on volumes that may be missing, that are their own, or that root cannot read.

use crate::archives::{DESTROY, RESTORE, revoke};
use crate::offboard::NO_GRACE;
use crate::testbed::{DEV1, Host, INHERIT, KUBECONFIG, OPS, REPO, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn while_a_volume_is_not_mounted_no_command_takes_its_homes_for_absent() {
    // The first is in fstab, behind a link. Of the second only the ledger knows.
    for (scene, point) in [
        (
            "mkdir /data /volume/homes; rmdir /home; ln -s data/homes /home; echo '/volume /data none bind 0 0' >/etc/fstab",
            "/data",
        ),
        ("true", "/home"),
    ] {
        let host = Host::cold();
        let (mount, unmount) = (format!("mount --bind /volume {point}"), format!("umount {point}"));
        let refusal = format!("lies on {point}, which is not mounted");
        host.sh(&format!("mkdir /volume; {scene}; {mount}"));
        host.converge(&format!("{OPS}{DEV1}credentials: {{}}\n"));
        host.sh_as("dev1", "echo thesis >work");

        host.sh(&unmount);
        host.roster(&format!("{OPS}{DEV1}{}", user("new", "")));
        for command in ["apply", "doctor", "cutover dev1 --confirm dev1"] {
            host.pu(command).exits(1).says(&refusal);
        }
        host.pu("doctor").hides("converged").hides("homes-closed");
        host.roster(&format!("{OPS}{NO_GRACE}credentials: {{}}\n"));
        host.pu("offboard dev1 --stage cut").exits(0);
        host.pu("offboard dev1 --stage revoke").exits(1).says(&refusal);
        host.sh(&format!("{mount}; provision-users offboard dev1 --stage revoke; {unmount}"));
        host.pu(DESTROY).exits(1).says(&refusal);
        host.sh(&format!("{mount}; provision-users {DESTROY}; {unmount}"));
        host.pu(RESTORE).exits(1).says(&refusal);
        assert_eq!(host.sh(&format!("getent passwd new dev1 || true; ls -A {point}")), "");

        host.sh(&format!("{mount}; provision-users {RESTORE}"));
        host.converge(&format!("{OPS}{DEV1}"));
        assert_eq!(host.sh_as("dev1", "cat work"), "thesis");
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn homes_that_moved_off_their_volume_converge_once_the_admin_says_so_and_one_that_was_deleted_is_named() {
    let host = Host::cold();
    host.sh("mount -t tmpfs -o mode=755 none /home");
    host.converge(&format!("{OPS}{DEV1}"));
    host.sh("cp -a /home /copy; umount /home; cp -a /copy/. /home");
    host.pu("apply").exits(1).says("run `install -D /dev/null /home/.no-longer-mounted`");
    host.sh("install -D /dev/null /home/.no-longer-mounted");
    host.apply();

    host.sh("mount --bind /copy /home; provision-users apply; umount /home");
    host.pu("apply").exits(1).says("not mounted");
    host.sh("install -D /dev/null /home/.no-longer-mounted; rm -r /home/dev1");
    revoke(&host);
    host.pu(DESTROY).exits(0).says("the archive will not hold it");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_home_that_is_its_own_file_system_is_filled_destroyed_and_restored_wherever_that_is_killed() {
    let host = Host::cold();
    host.sh("mkdir /home/dev1; mount -t tmpfs -o mode=755 none /home/dev1; mkdir /home/dev1/lost+found; setfacl -m u:daemon:rx,d:o::rwx /home/dev1");
    host.converge(&format!("{OPS}{DEV1}{INHERIT}"));
    assert_eq!(
        host.sh("stat -c '%U %a' /home/dev1; cmp /etc/skel/.bashrc /home/dev1/.bashrc; getfacl -ps /home/dev1"),
        "dev1 700"
    );
    host.sh_as("dev1", "test -d .claude/rules/base/; echo thesis >work; setfacl -m u:ops:x .");
    revoke(&host);
    let state = || host.contents("/home/dev1") + &host.sh("getfacl -p /home/dev1");
    let before = state();
    let kill_ever_later = |call: &str, command: &str| {
        let strace = |number: &u32| {
            format!("strace -o /dev/null -e inject={call}:signal=KILL:when={number} provision-users {command}")
        };
        assert!((1..200).find(|number| host.holds(&strace(number))).unwrap() > 3);
    };

    host.pu(&format!("{DESTROY} --dry-run")).exits(0).says("the emptied file system at /home/dev1");
    assert!(!host.holds(&format!("strace -o /dev/null -e inject=llistxattr:signal=KILL provision-users {DESTROY}")));
    kill_ever_later("unlinkat", DESTROY);
    assert_eq!(host.sh("! id dev1; stat -c '%U %a' /home/dev1; ls -A /home/dev1; getfacl -ps /home/dev1"), "root 700");
    host.sh("mkdir /aside; mount --bind /home/dev1 /aside; umount /home/dev1");
    host.pu(RESTORE).exits(1).says("was a file system of its own");
    host.sh("mount --bind /aside /home/dev1");
    kill_ever_later("rename", RESTORE);
    assert_eq!(state(), before);
    host.converge(&format!("{OPS}{DEV1}{INHERIT}"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn homes_that_root_cannot_read_converge_as_their_owners_and_are_not_destroyed() {
    let host = Host::cold();
    host.sh("useradd -m -K HOME_MODE=0700 ops; install -d -o 1500 -g 1500 -m 755 /home/dev1");
    let key = format!(", uid: 1500, ssh_keys: ['{}']", host.ssh_key("dev1"));
    host.roster(&format!(
        "{OPS}{}{INHERIT}{REPO}{KUBECONFIG}credentials: {{defaults: {{anthropic: team}}}}\n",
        user("dev1", &key)
    ));
    host.sh("echo MARKER-0123456789 | provision-users creds set team --kind anthropic");
    // As with root squash: root is a stranger to every file that it does not own.
    let squashed = |command: &str| {
        host.run(&format!("setpriv --bounding-set=-dac_override,-dac_read_search,-fowner provision-users {command}"))
    };

    squashed("apply").exits(0);
    assert_eq!(squashed("plan --json").exits(0).json()["changes"], serde_json::json!([]));
    let used = "stat -c %a .; test -s .bashrc -a -s .kube/config -a -s .ssh/authorized_keys -a -s code/README.md; echo $ANTHROPIC_API_KEY";
    assert_eq!(host.sh_as("dev1", used), "700\nMARKER-0123456789");

    revoke(&host);
    squashed(DESTROY).exits(1).says("no_root_squash");
    host.sh("test -s /home/dev1/code/README.md");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_timers_run_cuts_a_leaver_while_the_homes_cannot_be_mounted() {
    let host = Host::booted();
    let sections = "host: {packages: none, tools: none}\noffboard: {automatic: cut}\n";
    host.write("/etc/provision-users/none", "");
    host.converge(&format!("{OPS}{DEV1}{sections}"));
    host.sh("provision-users setup; echo '/dev/null /home ext4 nofail 0 0' >/etc/fstab; systemctl daemon-reload");
    host.roster(&format!("{OPS}{sections}"));
    host.until("systemctl start provision-users || true; [ $(getent shadow dev1 | cut -d: -f8) = 1 ]");
    host.run("journalctl -u provision-users").says("lies on /home, which is not mounted");
    host.sh(": >/etc/fstab");
    host.apply();
}
