//! A home between a host and a pod, and through `destroy` and `restore`.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use crate::offboard::NO_GRACE;
use crate::store::set;
use crate::testbed::site::{LISTING, NAMESPACE, Site, pod_user, second_host};
use crate::testbed::visitor::{BEHIND_PROXY, SECRET, Visitor};
use crate::testbed::{Host, INHERIT, eventually, user};

const ADMIN: &str = "  ops: {authentik_user: ops.login, k8s_user: ops, tier: admin, email: ops@example.com}\n";
const MOVE: &str = "cutover ann --confirm ann --force";
const DESTROY: &str = "offboard ann --stage destroy --confirm ann";
const ODD_FILES: &str = r#"mkdir -p "work/a b" work/closed; cd work; head -c 1500K /dev/urandom >PRECIOUS; ln PRECIOUS "a b/twin"
    printf x >$'\xff\n'; ln -s ./nowhere//x/ link; mkfifo pipe; truncate -s 2M sparse; echo y >closed/file
    chmod 0 closed/file; chmod 500 closed; chmod 4750 sparse; touch -d '2001-02-03 04:05:06.789' PRECIOUS
    echo z | tee old tagged >closed-tagged; touch -d '1960-01-01 00:00:00.25' old "a b"
    python3 -c 'import os; [os.setxattr(name, "user.tag", b"1") for name in ("tagged", "closed-tagged")]'; chmod 400 closed-tagged"#;

fn roster(site: &Site, ann: Option<&str>, more: &str) -> String {
    let ann = ann.map(|runtime| pod_user("ann", "").replace("runtime: pod", &format!("runtime: {runtime}")));
    [
        ADMIN,
        &ann.unwrap_or_default(),
        INHERIT,
        NO_GRACE,
        "credentials: {defaults: {anthropic: team}}\n",
        more,
        &site.sections(""),
    ]
    .concat()
}

/// Gives the listing of ann's home.
fn settle(site: &Site, runtime: &str, more: &str) -> String {
    site.host.write_secret("/etc/provision-users/gateway-secret", SECRET);
    site.host.roster(&roster(site, Some(runtime), more));
    set(&site.host, "team --kind anthropic", "first");
    site.host.apply();
    if runtime == "host" {
        site.host.sh_as("ann", &format!("echo '@daily true' | crontab; {ODD_FILES}"));
        return listing_on_host(&site.host);
    }
    site.await_pod("ann");
    site.sh_in("ann", ODD_FILES);
    site.listing_of_volume("ann")
}

fn listing_on_host(host: &Host) -> String {
    host.sh(&format!("cd /home/ann; {LISTING}"))
}

/// Holds while their own file is whole on this host, on a volume that is claimed, or in a finished archive.
fn kept_somewhere(listing: &str) -> String {
    let sum = &listing.lines().find(|line| line.ends_with("  ./work/PRECIOUS")).unwrap()[..64];
    format!(
        "is() {{ sha256sum | grep -q {sum}; }}
         ! is </home/ann/work/PRECIOUS || exit 0
         for archive in /var/backups/provision-users/*.tar.zst; do
             ! tar --zstd -xOf $archive home/ann/work/PRECIOUS | is || exit 0
         done
         [ -e /root/was-in-pod ]
         [ -z \"$(kubectl --kubeconfig /root/admin.kubeconfig -n {NAMESPACE} get pvc workstation-ann -o jsonpath={{.metadata.deletionTimestamp}} || echo gone)\" ]"
    )
}

/// See tests/testbed/kill-at-event.
#[track_caller]
fn kill_at_each_step(host: &Host, listing: &str, arguments: &str) {
    let check = kept_somewhere(listing);
    let kills =
        host.sh(&format!("/checkout/tests/testbed/kill-at-event {} {arguments}", shlex::try_quote(&check).unwrap()));
    assert!(kills.parse::<u32>().unwrap() > 5, "{kills}");
    println!("{arguments}: {kills} kills");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_home_goes_to_a_pod_and_back_byte_for_byte_and_a_move_that_fails_is_given_up() {
    let site = Site::start(Host::web());
    let host = &site.host;
    let before = settle(&site, "host", BEHIND_PROXY);
    let account =
        "getent passwd ann; getent shadow ann; grep ann /etc/subuid; crontab -u ann -l; cat /etc/t3-serve/ann.env";
    let (as_it_was, ann) = (host.sh(account), Visitor::by_proxy(host, "ann.login"));
    host.converge(&roster(&site, Some("pod"), BEHIND_PROXY)).says("cutover ann --confirm ann` moves them");
    host.pu("cutover ann --dry-run").exits(0).says("copy /home/ann onto it");
    site.kubectl("get pvc").says("No resources");

    host.sh("install -m 600 /dev/null /home/ann/of-root");
    host.pu(MOVE).exits(1).says("cannot read ~/of-root").says("is given up");
    host.sh("rm /home/ann/of-root");
    assert_eq!((host.sh(account), listing_on_host(host)), (as_it_was.clone(), before.clone()));
    ann.load("/_workstation/").is(200).says("On this host");
    site.kubectl("get pvc,pods").says("No resources");

    host.pu(MOVE).exits(0);
    assert!(!host.holds("getent passwd ann || test -e /home/ann || grep ann /etc/ttyd-user-map"));
    host.assert_converged();
    site.await_pod("ann");
    site.until_in("ann", "test -e /run/workstation/errors.json");
    site.run_in("ann", "python3 -c 'import os; print(os.listxattr(\"work/tagged\"))'").says("user.tag");
    assert_eq!(site.listing_of_volume("ann"), before);
    ann.terminal().enter("unset HISTFILE; echo $ANTHROPIC_API_KEY-$(id -u) | tee ~/since").until("first-65532");
    let in_pod = site.listing_of_volume("ann");

    host.pu("cutover ann --rollback --force").exits(0);
    assert_eq!((host.sh(account), listing_on_host(host)), (as_it_was, in_pod));
    assert_eq!(host.sh("find /home/ann ! -user ann -o ! -group ann; ls -A /home"), "ann\nops");
    site.kubectl("get pvc,pods,statefulsets").says("No resources");
    ann.terminal().enter("cat ~/since").until("first-65532");
    host.pu("cutover ann --rollback --force").exits(1).says("no cutover of ann is on record");
    host.converge(&roster(&site, Some("host"), BEHIND_PROXY)).hides("moves them");

    second_host(host).converge(&[pod_user("ann", ""), site.sections("")].concat());
    site.await_pod("ann");
    site.sh_in("ann", "echo made-meanwhile >notes");
    host.roster(&roster(&site, Some("pod"), BEHIND_PROXY));
    host.pu(MOVE).exits(0).says("had a home already").says("over from two");
    site.await_pod("ann");
    assert_eq!(site.sh_in("ann", "cat since before-move-*/notes"), "first-65532\nmade-meanwhile");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn someone_who_leaves_after_an_interrupted_move_is_cut_and_can_be_destroyed() {
    let site = Site::start(Host::cold());
    let (host, roster) = (&site.host, |ann: &str| [ADMIN, ann, NO_GRACE, &site.sections("")].concat());
    host.converge(&roster(&user("ann", ", email: ann@example.com")));
    host.roster(&roster(&pod_user("ann", "")));
    let kill_at = |step: &str| {
        host.sh(&format!("exec 3< <(exec provision-users -v {MOVE} 2>&1); grep -m1 '{step}' <&3; kill -9 $!"))
    };
    kill_at("POST .*/pods$");
    host.apply();
    assert_eq!(host.sh("grep -c =ann /etc/ttyd-user-map"), "1");
    kill_at("POST .*/persistentvolumeclaims");
    host.apply_exiting(1).says("was cut short");

    host.roster(&roster(""));
    host.pu("offboard --due").exits(0).says("lock and expire the account");
    host.pu("offboard ann --stage revoke").exits(0).says("delete ClusterRoleBinding");
    host.pu(DESTROY).exits(1).says("cutover ann --rollback");
    host.pu("cutover ann --rollback").exits(0).says("give the move up");
    assert_eq!(host.sh("getent shadow ann | cut -d: -f8"), "1");
    host.pu(DESTROY).exits(0);
    site.kubectl("get pvc,pods").says("No resources");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_move_to_a_pod_loses_nothing_at_any_step() {
    let site = Site::start(Host::cold());
    let before = settle(&site, "host", "");
    site.host.roster(&roster(&site, Some("pod"), ""));
    kill_at_each_step(&site.host, &before, MOVE);
    site.await_pod("ann");
    assert_eq!(site.listing_of_volume("ann"), before);
    assert_eq!(site.host.sh("ls -A /home"), "ops");
    site.host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_move_to_a_host_loses_nothing_at_any_step() {
    let site = Site::start(Host::cold());
    let (host, before) = (&site.host, settle(&site, "pod", ""));
    host.sh("touch /root/was-in-pod");
    host.roster(&roster(&site, Some("host"), ""));
    kill_at_each_step(host, &before, MOVE);
    assert_eq!(listing_on_host(host), before);
    assert_eq!(host.sh_as("ann", "echo $ANTHROPIC_API_KEY; ls -A /home"), "first\nann\nops");
    site.kubectl("get pvc,pods,statefulsets").says("No resources");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn cut_stops_the_pod_revoke_takes_its_secret_and_destroy_and_restore_lose_nothing_at_any_step() {
    let site = Site::start(Host::cold());
    let (host, before) = (&site.host, settle(&site, "pod", ""));
    host.sh("touch /root/was-in-pod");
    host.converge(&roster(&site, None, "")).says("still has a pod: offboarding is pending");
    site.await_pod("ann");
    host.pu("offboard --due").exits(0).says("stop their pod");
    site.kubectl("get pods").says("No resources");
    host.pu("offboard ann --stage revoke")
        .exits(0)
        .says("delete Secret workstation-ann")
        .says("now need rotating: team");
    site.kubectl("get secret workstation-ann").exits(1);

    host.sh(
        "mkdir -p /var/backups/provision-users; mount -t tmpfs -o size=1M,mode=700 full /var/backups/provision-users",
    );
    host.pu(DESTROY).exits(1).says("No space left").says("nothing was deleted");
    host.sh("umount /var/backups/provision-users");
    assert_eq!(site.listing_of_volume("ann"), before);
    kill_at_each_step(host, &before, DESTROY);
    site.kubectl("get pvc,pods,statefulsets").says("No resources");
    host.pu("offboard").says("Nobody");

    let archive = host.sh("ls /var/backups/provision-users/*");
    assert_eq!(
        host.sh(&format!("mkdir /srv/by-hand; cd /srv/by-hand; tar --zstd -xf {archive}; cd home/ann; {LISTING}")),
        before
    );
    let restore = format!("restore ann --from {archive}");
    host.pu(&format!("{restore} --dry-run")).exits(0).says("keeps their pod from starting").hides("the account");
    kill_at_each_step(host, &before, &restore);
    host.apply();
    site.kubectl("get pods").says("No resources");
    assert_eq!(site.listing_of_volume("ann"), before);
    host.converge(&roster(&site, Some("pod"), ""));
    site.await_pod("ann");
    assert_eq!(site.sh_in("ann", "echo $ANTHROPIC_API_KEY"), "first");
    assert_eq!(site.listing_of_volume("ann"), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_move_to_a_host_waits_for_a_right_image_and_for_the_homes_to_be_mounted() {
    let site = Site::start(Host::cold());
    let host = &site.host;
    host.sh("mkdir /homes; mount --bind /homes /home");
    let before = settle(&site, "pod", "");
    let (pod, to_host) = (site.await_pod("ann"), roster(&site, Some("host"), ""));
    host.roster(&to_host.replace("workstation:test", "pause:test"));
    host.pu(MOVE).exits(1).says("mover-ann");
    assert_eq!(site.await_pod("ann"), pod);

    host.roster(&to_host);
    host.sh("mount --bind /bin/false /usr/sbin/useradd");
    host.pu(MOVE).exits(1).says("useradd");
    host.sh("umount /usr/sbin/useradd /home");
    host.pu(MOVE).exits(1).says("lies on /home, which is not mounted");
    assert_eq!(host.sh("ls -A /home; mount --bind /homes /home"), "");
    host.pu(MOVE).exits(0);
    assert_eq!(listing_on_host(host), before);
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_move_to_a_pod_is_given_up_when_the_mover_dies_or_a_mount_changes_the_copy() {
    let site = Site::start(Host::cold());
    let host = &site.host;
    settle(&site, "host", "");
    host.sh_as("ann", "head -c 30M /dev/urandom >large");
    let before = listing_on_host(host);
    host.roster(&roster(&site, Some("pod"), ""));
    let fail_a_move = |disturb: &(dyn Fn() + Sync), why: &str| {
        std::thread::scope(|scope| {
            let run = scope.spawn(|| host.pu(MOVE));
            disturb();
            run.join().unwrap().exits(1).says(why).says("is given up");
        });
        assert_eq!(
            (listing_on_host(host), host.sh("getent shadow ann | cut -d: -f8")),
            (before.clone(), String::new())
        );
        site.kubectl("get pvc,pods").says("No resources");
    };
    let pause_the_upload = || {
        host.sh("timeout 170 sh -c 'until pkill -STOP -u ann -f \"errand.*pack\"; do sleep 0.02; done'");
        let volume = site.node.volume_of(NAMESPACE, "workstation-ann");
        eventually("the upload has begun", || volume.join(".incoming").exists());
        volume
    };
    let end_the_mover = || {
        pause_the_upload();
        site.kubectl("delete pod mover-ann").exits(0);
        host.sh("pkill -CONT -u ann");
    };
    fail_a_move(&end_the_mover, "the home of ann");
    let reset_the_top_folder = || {
        std::fs::set_permissions(pause_the_upload(), Permissions::from_mode(0o777)).unwrap();
        host.sh("pkill -CONT -u ann");
    };
    fail_a_move(&reset_the_top_folder, "changed when the volume was mounted again");
    host.assert_converged();
}
