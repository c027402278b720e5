use crate::cutover::make_legacy;
use crate::offboard::NO_GRACE;
use crate::store::set;
use crate::testbed::{DEV1, DEV2, Host, INHERIT, KUBECONFIG, OPS, REPO};

const CREDENTIALS: &str = "credentials: {defaults: {anthropic: team}}\n";
const NOTHING_LEFT: &str = "provision-users plan --check; provision-users offboard";

/// See tests/testbed/interrupt. It leaves the host as an undisturbed run does.
#[track_caller]
pub fn interrupt(host: &Host, afterwards: &str, arguments: &str) {
    let counts = host.run(&format!("/checkout/tests/testbed/interrupt '{afterwards}' {arguments}")).exits(0).json();
    assert!(counts["kill"].as_u64() > Some(2) && counts["error"].as_u64() > Some(2), "{counts}");
    println!("{arguments}: {counts}");
}

/// A converged host, whose roster then adds dev2.
fn host_about_to_grow() -> Host {
    let host = Host::cold();
    let sections = [INHERIT, REPO, KUBECONFIG, CREDENTIALS].concat();
    host.roster(&format!("{DEV1}{sections}"));
    set(&host, "team --kind anthropic", "first");
    host.apply();
    host.sh_as("dev1", "echo PRECIOUS >notes");
    set(&host, "team", "second");
    host.roster(&format!("{DEV1}{DEV2}{sections}"));
    host
}

/// A host whose roster has dropped dev1, and on which `stages` have run.
fn host_with_a_leaver(stages: &[&str]) -> Host {
    let host = Host::cold();
    host.roster(&format!("{OPS}{DEV1}{CREDENTIALS}"));
    set(&host, "team --kind anthropic", "value");
    host.apply();
    host.sh_as("dev1", "echo PRECIOUS >notes; echo '@daily true' | crontab");
    host.roster(&format!("{OPS}{CREDENTIALS}{NO_GRACE}"));
    for stage in stages {
        host.pu(&format!("offboard dev1 --stage {stage}")).exits(0);
    }
    host
}

/// Shows whether the person could still come back whole.
const COME_BACK: &str = "cd /etc/provision-users; sed -i \"1a\\  dev1: {authentik_user: dev.one, k8s_user: dev1, tier: power-user}\" roster.yaml
    provision-users >/dev/null; getent shadow dev1; crontab -u dev1 -l; cat /etc/t3-serve/dev1.env /home/dev1/{notes,.config/workstation/env}";

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn apply_heals_after_any_interruption() {
    let host = host_about_to_grow();
    interrupt(&host, NOTHING_LEFT, "apply");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_home_filled_while_the_next_account_is_made_heals_after_any_interruption() {
    let host = Host::cold();
    host.roster(&format!("{OPS}{INHERIT}"));
    host.apply();
    host.roster(&format!("{OPS}{DEV1}{DEV2}{INHERIT}"));
    interrupt(&host, NOTHING_LEFT, "apply");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn cut_and_revoke_heal_after_any_interruption() {
    let host = host_with_a_leaver(&[]);
    for stage in ["cut", "revoke"] {
        interrupt(&host, &format!("{NOTHING_LEFT}; {COME_BACK}"), &format!("offboard dev1 --stage {stage}"));
    }
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn destroy_heals_after_any_interruption() {
    let host = host_with_a_leaver(&["cut", "revoke"]);
    let restore = "provision-users restore dev1 --from /var/backups/provision-users/*.zst >/dev/null";
    interrupt(
        &host,
        &format!("{NOTHING_LEFT}; {restore}; {COME_BACK}"),
        "offboard dev1 --stage destroy --confirm dev1",
    );
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn restore_heals_after_any_interruption() {
    let host = host_with_a_leaver(&["cut", "revoke", "destroy --confirm dev1"]);
    interrupt(&host, COME_BACK, "restore dev1 --from /var/backups/provision-users/*.zst");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn cutover_and_its_rollback_heal_after_any_interruption() {
    let host = Host::cold();
    make_legacy(&host);
    host.sh_as("dev1", "echo PRECIOUS >.kube/config");
    host.apply();
    let back =
        "provision-users cutover dev1 --rollback >/dev/null; id dev1; find /home/dev1 -printf \"%p %l\\n\" | sort";
    interrupt(&host, &format!("{NOTHING_LEFT}; {back}"), "cutover dev1 --confirm dev1");
    interrupt(&host, NOTHING_LEFT, "cutover dev1 --rollback");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn rotate_key_killed_at_any_step_leaves_every_entry_readable() {
    let host = host_about_to_grow();
    set(&host, "own --kind github --user dev1", "value");
    let (listed, first_key) = (host.pu("creds list").stdout, host.read("/etc/provision-users/credentials.key"));
    for (call, number) in ["renameat", "fsync"].into_iter().flat_map(|call| (1..=3).map(move |number| (call, number))) {
        assert_ne!(
            host.run(&format!(
                "strace -o /dev/null -e inject={call}:signal=KILL:when={number} provision-users creds rotate-key"
            ))
            .code,
            0
        );
        assert_eq!(host.pu("creds list").exits(0).stdout, listed);
    }
    interrupt(&host, "provision-users creds list; wc -l </etc/provision-users/credentials.key", "creds rotate-key");
    assert!(!host.read("/etc/provision-users/credentials.key").contains(&first_key));
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_full_disk_a_read_only_one_a_held_passwd_lock_and_a_second_run_all_end_in_the_same_state() {
    let result =
        |host: &Host| host.contents("/home /etc/t3-serve /etc/ttyd-* /etc/passwd /etc/group -path '*/.git' -prune -o");
    let calm = host_about_to_grow();
    calm.apply();

    let on_a_small_disk = |path: &str| {
        format!(
            "cp -a {path} /copy; mount -t tmpfs -o size=4M,mode=755 none {path}; cp -a /copy/. {path}; cat /dev/zero >{path}/filler || true"
        )
    };
    let read_only = |path: &str| format!("mount --bind {path} {path}; mount -o remount,bind,ro {path}");
    let hold_lock = "setsid sleep 9000 >/dev/null 2>&1 & printf %s $! >/etc/passwd.lock";
    for (fault, said, mend) in [
        (on_a_small_disk("/home"), "No space left", "rm /home/filler"),
        (on_a_small_disk("/var/lib/provision-users"), "No space left", "rm /var/lib/provision-users/filler"),
        (read_only("/etc"), "Read-only file system", "umount /etc"),
        (read_only("/home"), "Read-only file system", "umount /home"),
        (hold_lock.to_owned(), "cannot lock /etc/passwd", "rm /etc/passwd.lock"),
    ] {
        let host = host_about_to_grow();
        host.sh(&fault);
        host.pu("apply").exits(1).says(said);
        host.sh(mend);
        host.apply();
        assert_eq!(result(&host), result(&calm), "{fault}");
    }

    let host = host_about_to_grow();
    let both = host.sh("provision-users >/tmp/a 2>&1 & provision-users >/tmp/b 2>&1; wait $!; cat /tmp/a /tmp/b");
    assert_eq!((both.matches("No changes").count(), result(&host)), (1, result(&calm)));
    host.assert_converged();
}
