use crate::testbed::Host;

fn host_with_a_private_checkout() -> Host {
    let host = Host::cold();
    host.sh("useradd -m -K HOME_MODE=0700 me; umask 077; mkdir /home/me/checkout
             cp -r /checkout/{roster.yaml,example,manifests} /usr/local/bin/provision-users /home/me/checkout; chown -R me: /home/me");
    host
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_shipped_roster_is_rehearsed_from_a_private_home_and_the_host_stays_untouched() {
    let host = host_with_a_private_checkout();
    let watched = "/etc /home /var/lib /usr/local/sbin /srv /run";
    let before = host.snapshot(watched);

    let run = host.run("cd /home/me/checkout; ./provision-users rehearse --roster roster.yaml");
    run.exits(0).says("dev1  uid=").says("~/.claude/rules/base ->").says("~/code/infra  a clone on master");
    run.says("~/.kube/config").says("dev.one=dev1").says("== Second pass\n\nNo changes");
    assert_eq!(host.snapshot(watched), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_command_runs_inside_the_view_and_its_exit_code_is_passed_on() {
    let host = host_with_a_private_checkout();
    let look = "runuser -l dev1 -c 'cat .claude/rules/base/* >/dev/null && git -C code log --oneline'; exit 7";

    host.pu(&format!("rehearse --roster /home/me/checkout/roster.yaml -- sh -c \"{look}\""))
        .exits(7)
        .says("Add an example secret");
    host.run("id dev1").exits(1);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn without_root_it_names_the_command_to_run() {
    let host = host_with_a_private_checkout();
    let run = host.run_as("me", "cd checkout; ./provision-users rehearse --roster roster.yaml");
    run.exits(1).says("run: sudo /home/me/checkout/provision-users rehearse --roster roster.yaml");
    host.run_as("me", "cd checkout; ./provision-users validate --roster roster.yaml").exits(0).says("valid: 3 users");
}
