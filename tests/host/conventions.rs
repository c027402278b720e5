//! Hosts that name themselves, grant sudo, or set up sshd and useradd in their own way.

use crate::archives::{DESTROY, RESTORE, revoke};
use crate::testbed::{DEV1, Host, OPS, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_full_host_name_is_compared_whole_and_a_doubt_about_it_cuts_nobody() {
    let host = Host::cold();
    let name_it = |full: &str| host.sh(&format!("hostname desk1; echo '127.0.1.1 {full} desk1' >/etc/hosts"));
    let (here, there) =
        (user("here", ", hosts: [Desk1.live.example.com.]"), user("there", ", hosts: [desk1.trial.example.com]"));
    name_it("desk1.live.example.com");
    host.converge(&format!("{OPS}{here}{there}"));
    assert_eq!(host.sh("ls /home"), "here\nops");

    name_it("");
    host.apply_exiting(1).says("the domain of desk1 is not known");
    assert_eq!(host.sh("ls /home; grep -c =here /etc/ttyd-user-map"), "here\nops\n1");

    name_it("desk1.internal");
    host.apply().says("write `desk1.internal`");
    host.pu("offboard --due").exits(1).says("only the domain");
    assert_eq!(host.sh("getent shadow here | cut -d: -f8"), "");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_admin_has_sudo_through_wheel_or_is_told_why_not() {
    let host = Host::cold();
    host.converge(OPS).says("passwd ops");
    host.pu("doctor").says("they have none").hides("has-sudo");
    host.sh("echo ops:words | chpasswd");
    host.pu("doctor").says("has-sudo");
    assert_eq!(host.sh_as("ops", "echo words | sudo -S id -u"), "0");

    let second = OPS.replace("ops", "boss");
    host.sh("sed -i '/^%sudo/s|ALL$|/usr/bin/apt|' /etc/sudoers");
    host.converge(&format!("{OPS}{second}")).says("sudo has no rule");
    host.pu("doctor").exits(1).says("sudo has no rule");

    host.sh("groupdel sudo; groupadd wheel; echo '%wheel ALL=(ALL) NOPASSWD: ALL' >>/etc/sudoers");
    host.converge(&format!("{OPS}{second}{DEV1}")).hides("sudo");
    assert_eq!(host.sh_as("boss", "sudo -n id -u"), "0");

    host.sh("chmod 666 /etc/sudoers");
    host.pu("doctor").exits(1).says("sudo does not say").hides("no-sudo");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn whenever_sshd_refuses_a_roster_key_the_run_says_why() {
    let host = Host::booted();
    let key = host.ssh_key("dev1");
    let roster = |key: &str| user("dev1", &format!(", ssh_keys: ['{key}']"));
    let configure = |text: &str| {
        host.sh(&format!(
            "echo '{text}' >/etc/ssh/sshd_config.d/site.conf; systemctl reset-failed; systemctl restart ssh"
        ))
    };
    let expect = |words: Option<&str>| {
        let run = host.apply();
        _ = words.map_or_else(|| run.hides("sshd").hides("password"), |words| run.says(words));
        assert_eq!(host.ssh("dev1", "echo in").stdout == "in\n", words.is_none(), "{}", run.all());
    };
    host.roster(&roster(&key));
    for (setting, words) in [
        ("AllowGroups staff", Some("AllowGroups keeps them out")),
        ("AllowUsers root d?v*@127.0.0.1", None),
        ("DenyGroups dev*", Some("DenyGroups keeps them out")),
        ("AuthorizedKeysFile /etc/ssh/keys/%u", Some("sshd does not read /home/dev1/.ssh/authorized_keys")),
        ("AuthorizedKeysFile /etc/ssh/keys/%u /home/%u/.ssh/authorized_keys", None),
        ("Match User dev1\nAuthorizedKeysFile none", Some("sshd does not read")),
        ("PubkeyAcceptedAlgorithms rsa-sha2-512", Some("keys of the type ssh-ed25519")),
        ("AuthenticationMethods publickey,password", Some("wants more than a key")),
        ("PubkeyAuthentication no", Some("PubkeyAuthentication off")),
        ("", None),
    ] {
        configure(setting);
        expect(words);
    }

    let file = "/home/dev1/.ssh/authorized_keys";
    for (fault, words, mend) in [
        (format!("chgrp users {file}; chmod 660 {file}"), "StrictModes", format!("chgrp dev1 {file}")),
        ("chage -d 9 -M 90 dev1".into(), "password has expired", "chage --maxdays -1 --lastday -1 dev1".into()),
        (format!("sed -i '1i command=\"false\" {key}' {file}"), "an earlier line", format!("sed -i 1d {file}")),
    ] {
        host.sh(&fault);
        expect(Some(words));
        host.sh(&mend);
        expect(None);
    }
    host.roster(&roster(&format!("from=127.0.0.1 {key}")));
    expect(Some("cannot read the options"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn pasted_keys_and_values_work_and_two_keys_run_together_are_refused() {
    let host = Host::booted();
    let (first, second) = (host.ssh_key("laptop"), host.ssh_key("dev1"));
    let entry = |keys: &str| {
        format!(
            "  dev1:\n    authentik_user: \"dev.one\u{a0}\"\n    k8s_user: >\n      dev1\n    tier: power-user\n    ssh_keys: {keys}\n"
        )
    };
    host.roster(&entry(&format!(">\n      {first}\n      {second}")));
    host.pu("apply").exits(1).says("two keys run together");

    host.converge(&entry(&format!("|\n      # at home\n      {first}\n\n      {}", second.replace(' ', "\t"))));
    host.ssh("dev1", "grep -c . .ssh/authorized_keys").exits(0).says("2");
    host.run("cat /etc/ttyd-user-map").says("dev.one=dev1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_hosts_skeleton_variables_and_directory_groups_are_followed() {
    let host = Host::booted();
    host.sh(r#"mkdir /srv/skel /etc/userdb; echo short >/srv/skel/.bashrc; echo SKEL=/srv/skel >>/etc/default/useradd
               echo 'NODE_EXTRA_CA_CERTS="/srv/ca.pem"' >/etc/environment
               echo '{"groupName": "lab", "gid": 5000}' >/etc/userdb/lab.group; ln -s lab.group /etc/userdb/5000.group"#);
    host.install("t3");
    host.converge(DEV1);
    let server = host.server(3773)["pid"].clone();
    host.run(&format!("cat /home/dev1/.bashrc /proc/{server}/environ"))
        .says("short")
        .says("NODE_EXTRA_CA_CERTS=/srv/ca.pem");

    let run = host.converge(&format!("{DEV1}tiers: {{power-user: {{groups: [lab, video]}}}}\n"));
    run.says("the group lab is external").says("will not have the group video");
    assert!(!host.read("/etc/group").contains("lab:"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn someone_whose_primary_group_is_the_teams_is_restored_into_it() {
    let host = Host::cold();
    host.sh("groupadd -g 1000 team; useradd -m -u 1000 -g team dev1; useradd -g team other");
    host.converge(&format!("{OPS}{DEV1}"));
    revoke(&host);
    host.pu(DESTROY).exits(0);
    host.pu(RESTORE).exits(0);
    host.converge(&format!("{OPS}{DEV1}"));
    assert_eq!(host.sh("id -gn dev1"), "team");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_lock_of_the_shadow_tools_from_before_the_boot_stops_no_run() {
    let host = Host::cold();
    host.sh("printf 1 >/etc/group.lock; : >/etc/passwd.lock; touch -d 2001-01-01 /etc/*.lock");
    host.converge(DEV1).says("/etc/group.lock was left from before the last boot");
}
