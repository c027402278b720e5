use crate::testbed::{DEV1, DEV2, Host, INHERIT, KUBECONFIG, OPS, REPO, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_tier_gets_a_private_home_and_its_own_groups() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV2}{}", user("dev1", ", uid: 4000, shell: /bin/zsh")));

    assert_eq!(host.sh("id -Gn ops | xargs -n1 | sort | xargs"), "code-shared docker ops sudo");
    assert_eq!(host.sh("id -Gn dev2; getent passwd dev1 | cut -d: -f3,7"), "dev2\n4000:/bin/zsh");
    assert_eq!(host.sh("stat -c '%a %U' /home/dev1; grep -c dev1 /etc/subuid"), "700 dev1\n1");
    host.run_as("dev2", "ls /home/dev1").exits(2);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_key_only_account_logs_in_through_an_sshd_without_pam() {
    let host = Host::cold();
    host.converge(&user("dev1", &format!(", ssh_keys: ['{}']", host.ssh_key("dev1"))));
    host.sh("mkdir -p /run/sshd; /usr/sbin/sshd -o UsePAM=no -o ListenAddress=127.0.0.1");
    host.until("grep -q ':0016 ' /proc/net/tcp");

    assert_eq!(host.sh("getent shadow dev1 | cut -d: -f2"), "*");
    host.ssh("dev1", "id -un").exits(0).says("dev1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_group_given_by_hand_stays_and_is_reported() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}"));
    host.sh("gpasswd -a dev1 docker");

    host.apply().says("holds groups beyond the power-user tier: docker");
    assert_eq!(host.sh("id -Gn dev1"), "dev1 docker");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_name_that_this_host_uses_for_a_daemon_or_a_group_is_refused_and_spares_the_others() {
    let host = Host::cold();
    host.sh("useradd --system backupd; groupadd kvm-admins");
    host.roster(&[user("backupd", ""), user("kvm-admins", ""), user("zoe", "")].concat());

    host.apply_exiting(1).says("`backupd` is a system account").says("would gain its power");
    assert_eq!(host.sh("grep -v '#' /etc/ttyd-user-map"), "zoe.login=zoe");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_name_from_a_directory_gets_no_local_twin() {
    let host = Host::cold();
    let record = r#"{"userName": "ldapuser", "uid": 70001, "gid": 70001, "homeDirectory": "/home/ldapuser"}"#;
    host.write("/etc/userdb/ldapuser.user", record);
    host.sh("install -d -m 700 -o 70001 -g 70001 /home/ldapuser");
    let before = host.snapshot("/etc/passwd /etc/shadow /etc/group");

    host.converge(&user("ldapuser", ", shell: /bin/zsh")).says("the account is external");
    host.sh("rm /etc/userdb/ldapuser.user");
    host.apply_exiting(1).says("no local twin is made");
    assert_eq!(host.snapshot("/etc/passwd /etc/shadow /etc/group"), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_number_is_not_given_out_again_after_its_account_is_deleted_by_hand() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{DEV2}"));
    let gone = host.sh("id -u dev2; userdel -r dev2 2>/dev/null");

    host.converge(&format!("{DEV1}{}", user("new", "")));
    assert_ne!(host.sh("id -u new"), gone);
    assert_ne!(host.sh("id -g new"), gone);
    assert_eq!(host.read("/etc/t3-serve/new.env"), "T3_PORT=3775\n");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_failure_for_the_first_user_spares_later_users_and_later_steps() {
    let host = Host::cold();
    host.write(
        "/usr/local/sbin/useradd",
        "#!/bin/sh\ncase \"$*\" in *aaa) echo 'policy says no' >&2; exit 1;; esac\nexec /usr/sbin/useradd \"$@\"\n",
    );
    host.sh("chmod +x /usr/local/sbin/useradd");
    host.roster(&format!("{}{DEV1}{REPO}", user("aaa", "")));

    host.pu("apply").exits(1).says("policy says no");
    host.sh("test -d /home/dev1/code/.git");
    assert_eq!(host.sh("grep -v '#' /etc/ttyd-user-map"), "dev.one=dev1");
    host.sh("rm /usr/local/sbin/useradd");
    host.apply();
    host.sh("test -d /home/aaa/code/.git");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_converged_run_touches_nothing_starts_no_process_and_reads_each_database_once() {
    let host = Host::cold();
    let users: String = (0..12).map(|n| user(&format!("u{n}"), "")).collect();
    host.converge(&format!("{OPS}{users}{INHERIT}{REPO}{KUBECONFIG}"));
    let before = host.snapshot("/etc /home");

    let trace = host.sh("strace -f -e trace=execve,openat -o /tmp/trace provision-users >/dev/null; cat /tmp/trace");
    assert_eq!(host.snapshot("/etc /home"), before);
    for once in ["execve(", "\"/etc/passwd\"", "\"/etc/group\""] {
        assert_eq!(trace.matches(once).count(), 1, "{once}");
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_lost_ledger_costs_no_access_data_or_port() {
    let host = Host::cold();
    host.converge(&format!("{DEV2}{INHERIT}{REPO}{KUBECONFIG}"));
    host.converge(&format!("{DEV1}{DEV2}{INHERIT}{REPO}{KUBECONFIG}"));
    let before = host.snapshot("/etc /home");

    host.sh("rm -r /var/lib/provision-users");
    host.apply();
    assert_eq!(host.snapshot("/etc /home"), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_result_is_the_same_under_any_umask_locale_and_login_defs() {
    let roster = format!("{OPS}{DEV1}{INHERIT}{KUBECONFIG}");
    let made = "/home /etc/t3-serve /etc/ttyd-* /etc/claude-code /etc/skel /etc/passwd /etc/group";
    let (plain, odd) = (Host::cold(), Host::cold());
    plain.converge(&roster);
    odd.roster(&roster);

    odd.sh("printf 'UMASK 000\\nHOME_MODE 0777\\nUSERGROUPS_ENAB no\\nCREATE_HOME no\\n' >>/etc/login.defs
            cd /tmp; umask 077; LC_ALL=tr_TR.UTF-8 TZ=Asia/Tokyo PATH=/nowhere HOME=/nowhere /usr/local/bin/provision-users");
    odd.assert_converged();
    assert_eq!(odd.contents(made), plain.contents(made));
}
