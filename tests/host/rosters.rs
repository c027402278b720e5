use crate::testbed::{DEV1, Host, OPS, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_missing_empty_or_unparsable_roster_changes_nothing() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}"));
    let before = host.snapshot("/etc/passwd /etc/ttyd-* /etc/t3-serve /home");

    for (damage, said) in
        [(": >$roster", "empty"), ("echo 'users: {' >$roster", "not YAML"), ("rm $roster", "there is no roster")]
    {
        host.sh(&format!("roster=/etc/provision-users/roster.yaml; {damage}"));
        host.pu("apply").exits(1).says(said);
    }
    assert_eq!(host.snapshot("/etc/passwd /etc/ttyd-* /etc/t3-serve /home"), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_roster_cut_short_drops_no_route_and_still_adds() {
    let host = Host::cold();
    host.converge(&["a", "b", "c", "d"].map(|name| user(name, "")).concat());
    host.roster(&["a", "new"].map(|name| user(name, "")).concat());

    host.apply_exiting(1).says("would drop 3 of 4 routes").says("--allow-mass-removal");
    assert_eq!(host.sh("grep -c login= /etc/ttyd-user-map"), "5");
    host.pu("apply --allow-mass-removal").exits(0).says("offboarding is pending");
    assert_eq!(host.sh("grep -v '#' /etc/ttyd-user-map"), "a.login=a\nnew.login=new");
    assert_eq!(host.sh("getent shadow d | cut -d: -f2,8; ls -d /home/d"), "*:\n/home/d");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn root_obeys_no_file_that_a_non_sudoer_can_alter() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}inherit: {{managed_settings: /srv/managed-settings.json}}\n"));

    host.sh("chown ops /etc/provision-users/roster.yaml");
    host.apply();
    for (open, close) in [
        ("chown dev1 roster.yaml", "chown root roster.yaml"),
        ("chmod o+w .", "chmod o-w ."),
        ("chgrp dev1 .; chmod g+w .", "chmod g-w ."),
        ("chown dev1 /srv", "chown root /srv"),
    ] {
        host.sh(&format!("cd /etc/provision-users; {open}"));
        host.pu("apply").exits(1).says("root will not obey");
        host.sh(&format!("cd /etc/provision-users; {close}"));
    }
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn plan_shows_diffs_writes_nothing_and_tells_by_its_exit_code() {
    let host = Host::cold();
    host.roster(DEV1);
    let before = host.snapshot("/etc /home /var/lib");

    host.pu("plan").exits(0).says("+dev.one=dev1").hides("\u{1b}");
    host.pu("plan --check").exits(2);
    host.pu("apply --dry-run").exits(0).says("to make for 1 user");
    host.pu("apply --no-such-flag").exits(64);
    assert_eq!(host.snapshot("/etc /home /var/lib"), before);
    host.apply();
    host.pu("plan --check").exits(0);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn status_shows_each_user_the_drift_and_what_is_off() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}"));
    host.sh("rm /etc/ttyd-admins");
    host.roster(OPS);

    host.pu("status").exits(0).says("Off, for want of a roster section: inherit, repo").says("Last run: 20");
    let status = host.pu("status --json").json();
    assert_eq!((&status["users"][0]["account"], &status["users"][0]["port"]), (&"created".into(), &3774.into()));
    assert_eq!(status["pending_offboardings"][0]["user"], "dev1");
    assert!(status["drift"].to_string().contains("write /etc/ttyd-admins"));
}
