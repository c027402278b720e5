use crate::offboard::NO_GRACE;
use crate::people::routes;
use crate::testbed::{Host, OPS, user};

fn locked(host: &Host) -> String {
    host.sh("grep ':!.*:1:$' /etc/shadow | cut -d: -f1 | xargs")
}

fn team(names: &str) -> String {
    names.chars().map(|name| user(&name.to_string(), "")).collect::<String>() + OPS
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_os_enforces_the_last_day_and_runs_warn_two_weeks_ahead() {
    let host = Host::booted();
    let key = host.ssh_key("dev1");
    let until = |days: Option<i32>| {
        let expires = days.map(|days| format!(", expires: {}", host.sh(&format!("date -u -d '{days} days' +%F"))));
        host.converge(&(user("dev1", &format!(", ssh_keys: ['{key}']{}", expires.unwrap_or_default())) + OPS))
    };
    let can_log_in = || (host.ssh("dev1", "true").code == 0, routes(&host).contains("dev1"));

    until(Some(20)).hides("access ends");
    until(Some(14)).says("their access ends after");
    until(Some(1));
    assert_eq!(
        host.sh("date -u -d \"$(chage -l dev1 | sed -n 's/^Account expires.*: //p')\" +%F"),
        host.sh("date -u -d '2 days' +%F")
    );
    assert_eq!(can_log_in(), (true, true));
    until(Some(-1)).says("their last day was");
    assert_eq!((can_log_in(), locked(&host)), ((false, false), String::new()));

    host.pu("offboard --due").exits(0);
    host.apply();
    assert_eq!(locked(&host), "dev1");
    until(Some(30));
    assert_eq!(can_log_in(), (true, true));
    until(None);
    assert_eq!(host.sh("getent shadow dev1 | cut -d: -f2,8"), "*:");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_entry_that_has_expired_makes_no_account_and_closes_a_hand_made_one() {
    let host = Host::cold();
    host.sh("useradd -m handmade");
    host.converge(&(user("handmade", ", expires: 2020-01-01") + &user("never", ", expires: 2020-01-01") + OPS));
    assert_eq!((host.sh("ls /home | xargs"), routes(&host)), ("handmade ops".into(), "ops.login=ops".into()));
    host.run("su handmade -c true").exits(1).says("expired");
    host.pu("offboard --due").exits(0);
    assert_eq!(locked(&host), "handmade");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn due_cuts_within_the_guard_and_never_takes_a_later_stage() {
    let host = Host::cold();
    host.converge(&(team("abcdef") + NO_GRACE));
    host.converge(&(team("abcd") + NO_GRACE));
    host.pu("offboard --due --if-automatic").exits(0);
    host.pu("offboard --due --dry-run").exits(0).says("lock and expire");
    assert_eq!(locked(&host), "");
    assert_eq!(host.pu("offboard --due --json").exits(0).json()["receipts"].as_array().unwrap().len(), 2);
    host.pu("offboard --due").exits(0).says("No changes");
    assert_eq!(
        (locked(&host), host.sh("jq -r .action /var/lib/provision-users/audit.jsonl | xargs")),
        ("e f".into(), "cut cut".into())
    );

    host.roster(&team("a"));
    host.pu("offboard --due").exits(1).says("3 of 5 accounts are due");
    assert_eq!(locked(&host), "e f");
    host.pu("offboard --due --allow-mass-removal").exits(0);
    host.roster(&user("a", ""));
    host.pu("offboard --due").exits(1).says("ops is the last admin");
    assert_eq!(locked(&host), "b c d e f");
    host.pu("offboard a --due").exits(64);
    host.converge(&team("a"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn due_spares_a_renamed_account_and_fails_over_one_whose_entry_has_become_someone_elses() {
    let host = Host::cold();
    host.converge(&(team("ab") + NO_GRACE));
    host.sh("usermod -l renamed -d /home/renamed -m a");
    host.pu("offboard --due").exits(0).says("No changes");

    host.roster(&(team("ab").replace("  a:", "  renamed:").replace("b.login", "newcomer") + NO_GRACE));
    host.pu("offboard --due").exits(1).says("not cut, and still open: this is the account of b.login");
    assert_eq!(
        (locked(&host), &host.pu("offboard --json").json()["pending_offboardings"][0]["user"]),
        (String::new(), &"b".into())
    );
    crate::people::offboard(&host, "b", 3);
    host.apply();
    assert_eq!(routes(&host), "a.login=renamed newcomer=b ops.login=ops");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_earlier_expiry_that_was_set_by_hand_is_never_lifted() {
    let host = Host::cold();
    host.converge(&user("dev1", ", expires: 2099-01-01"));
    host.sh("usermod --expiredate 1 dev1");
    host.apply().says("by hand, and that stays");
    host.converge(&user("dev1", ""));
    assert_eq!(host.sh("getent shadow dev1 | cut -d: -f8"), "1");
}
