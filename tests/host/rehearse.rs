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

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn with_web_a_link_opens_a_real_workstation_and_nothing_of_it_stays() {
    let host = Host::web();
    let watched = "/etc /home /usr/local/sbin /srv";
    let before = host.snapshot(watched);
    host.sh("systemd-run --unit view -p StandardOutput=file:/tmp/out provision-users rehearse --web --roster /checkout/roster.yaml");
    host.until("grep -q Ctrl-C /tmp/out");
    let links = host.sh("grep -E '^[a-z0-9]+  http://127.0.0.1:' /tmp/out");
    let links: Vec<_> = links.lines().filter_map(|line| line.split_once("  ")).collect();
    assert_eq!(links.iter().map(|(user, _)| *user).collect::<Vec<_>>(), ["dev1", "dev2"]);

    let visit =
        "const { withPage, typeInTerminal, terminalShows } = require('/checkout/tests/testbed/browser/chromium')
        withPage(async page => {
            await page.goto(process.argv[1])
            await page.getByRole('link', { name: 'Terminal' }).click()
            await typeInTerminal(page, 'touch ~/made; git log --oneline | cat')
            await terminalShows(page, 'Add an example secret')
        })";
    host.sh(&format!("/opt/ai-tools/bin/node -e \"{visit}\" {}", links[0].1));

    host.sh("systemctl kill --kill-whom=main --signal=INT view");
    host.until("! pgrep -f '_[_]gateway|_[_]page|tt[y]d|tm[u]x'");
    assert_eq!(host.snapshot(watched), before);
    assert_eq!(host.sh("nft list ruleset"), "");
}
