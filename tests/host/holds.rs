use crate::people::routes;
use crate::testbed::authentik::Authentik;
use crate::testbed::{DEV1, DEV2, Host, OPS};

const STANDING: &str =
    "getent shadow dev1 | cut -d: -f2,8; grep -l dev1 /etc/ttyd-user-map /etc/t3-serve/dispatch.json || true
                        systemctl is-enabled t3-serve@dev1 || true; pgrep -u dev1 || true";

/// Starts a run that stops in its first `program`, until [`resume`].
fn pause_a_run_in(host: &Host, program: &str) {
    let wrapper = format!("/usr/local/sbin/{program}");
    host.write(&wrapper, format!("#!/bin/sh\nrm $0; touch /run/paused; until [ -e /run/resume ]; do sleep 0.05; done; exec /usr/sbin/{program} \"$@\"\n"));
    host.sh(&format!(
        "chmod +x {wrapper}; setsid sh -c 'provision-users apply; echo $? >/run/code' >/run/output 2>&1 &"
    ));
    host.until("test -e /run/paused -o -e /run/code");
    assert!(host.holds("test -e /run/paused"), "{}", host.read("/run/output"));
}

fn resume(host: &Host) {
    host.sh("touch /run/resume");
    host.until("test -s /run/code");
    assert_eq!(host.sh("cat /run/code"), "0", "{}", host.read("/run/output"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_hold_waits_for_no_run_and_that_run_undoes_none_of_it() {
    let host = Host::booted();
    host.install("t3");
    let authentik = Authentik::start(&host, ["ops.login", "dev.one", "second98", "aa"]);
    host.converge(&format!("{OPS}{DEV1}{DEV2}"));
    host.server(3773);
    host.sh("setsid setpriv --reuid dev1 sh -c 'trap \"\" TERM; exec sleep 9000' >/dev/null 2>&1 &
             systemctl disable --now t3-serve@dev1");
    // This run has planned to route dev1, start their server and add them to the group.
    host.roster(&format!("{OPS}{DEV1}{DEV2}{}{}", crate::people::person("aa", "aa", "aa", ""), authentik.section()));
    pause_a_run_in(&host, "useradd");

    host.pu("offboard dev1 --hold").exits(0);
    assert_eq!(host.sh(STANDING), "!*:1\ndisabled");
    resume(&host);
    assert_eq!(
        (host.sh(STANDING), routes(&host)),
        ("!*:1\ndisabled".into(), "aa=aa ops.login=ops second98=dev2".into())
    );
    assert!(!authentik.members().contains(&"dev.one".into()));

    host.apply().says("is held");
    assert_eq!(host.pu("offboard --json").json()["pending_offboardings"][0]["next"], "revoke");
    host.pu("offboard dev1 --release").exits(0);
    host.apply();
    assert_eq!((host.server(3773)["uid"].as_u64(), authentik.members().len()), (Some(1000), 4));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_run_that_was_about_to_bring_someone_back_leaves_them_held() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}"));
    host.roster(OPS);
    host.pu("offboard dev1 --stage cut").exits(0);
    host.roster(&format!("{OPS}{DEV1}{}", crate::people::person("aa", "aa", "aa", "")));
    pause_a_run_in(&host, "useradd");

    host.pu("offboard dev1 --hold").exits(0);
    resume(&host);
    host.apply().says("is held");
    assert_eq!(host.sh(STANDING), "!*:1\ndisabled");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_hold_is_never_reported_as_standing_once_the_account_is_unlocked_by_hand() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}"));
    host.pu("offboard dev1 --hold").exits(0);
    host.sh("usermod --unlock --expiredate '' dev1");

    host.apply().says("is not locked").hides("is held");
    host.pu("offboard dev1 --stage cut").exits(0);
    host.apply().says("is held");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_hold_locks_whatever_else_is_broken_and_says_what_is() {
    for (file, said) in [
        ("/etc/provision-users/roster.yaml", "roster.yaml"),
        ("/var/lib/provision-users/ledger.json", "ledger.json: it is damaged"),
    ] {
        let host = Host::cold();
        host.converge(&format!("{OPS}{DEV1}{DEV2}"));
        host.sh(&format!("cp -p {file} /root/whole; echo 'users: [' >{file}"));

        host.pu("offboard dev1 --hold").exits(1).says(said).says("The cut is unfinished");
        assert_eq!((host.sh(STANDING), routes(&host)), ("!*:1\ndisabled".into(), "ops.login=ops second98=dev2".into()));
        host.pu("offboard ops --hold").exits(1).says("last admin");
        assert_eq!(host.sh(&format!("cat {file}; cp -p /root/whole {file}")), "users: [");
        host.apply().says("is held");

        host.sh("echo damaged >/var/lib/provision-users/holds/1000.json");
        host.roster(&format!("{OPS}{DEV1}{DEV2}{}", crate::testbed::user("new", "")));
        host.apply_exiting(1).says("1000.json: it is damaged");
        assert_eq!(routes(&host), "new.login=new ops.login=ops second98=dev2");
        host.pu("offboard dev1 --release").exits(0);
        host.apply();
        assert!(routes(&host).contains("dev1"));
    }
}
