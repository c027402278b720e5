//! What takes a kernel of its own.

use crate::offboard::NO_GRACE;
use crate::testbed::vm::{Disk, Vm};
use crate::testbed::{DEV1, OPS, user};

const CONVERGED: &str = "provision-users plan --json | jq -e '.changes == []'";

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_budget_kills_a_greedy_child_and_spares_its_server_and_the_neighbour_and_swap_comes_on() {
    let disk = Disk::new();
    let vm = disk.boot_with_systemd();
    vm.roster(&format!("{DEV1}{}capacity: {{memory_per_user_mb: 256, swap_mb: 64}}\n", user("dev2", "")));
    vm.sh(&format!("provision-users apply; {CONVERGED}"));
    let servers = "for port in 3773 3774; do curl -sf --retry 100 --retry-delay 1 --retry-connrefused http://127.0.0.1:$port/ | jq -e .pid; done";
    let before = vm.sh(servers);

    let take = |megabytes: u32| {
        vm.run(&format!(
            "echo $$ >/sys/fs/cgroup$(systemctl show -P ControlGroup t3-serve@dev1)/cgroup.procs
             exec setpriv --reuid dev1 dd if=/dev/zero of=/dev/null bs={megabytes}M count=1 iflag=fullblock"
        ))
    };
    take(100).exits(0);
    take(500).exits(137);
    vm.run("grep 'oom_kill ' /sys/fs/cgroup/user.slice/user-1000.slice/memory.events").says("oom_kill 1");
    vm.sh("until journalctl -u t3-serve@dev1 | grep -q 'OOM killer'; do sleep 1; done");
    assert_eq!(vm.sh(servers), before);

    vm.sh("cd /etc/provision-users; : >none; echo 'host: {packages: none, tools: none}' >>roster.yaml; provision-users setup");
    vm.run("cat /proc/swaps; sync").says("/swapfile");
    drop(vm);
    disk.boot_with_systemd().run("systemctl start swap.target; cat /proc/swaps").says("/swapfile");
}

/// Cuts the power ever later in the command, and at last right after it has reported success.
/// `holds` must be true at each boot.
fn cut_power_during<'a>(disk: &'a Disk, mut vm: Vm<'a>, command: &str, first_step: u32, holds: &str) -> Vm<'a> {
    vm.sh("echo /usr/local/bin/kill-at-step.so >/etc/ld.so.preload; sync");
    for (cuts, step) in (1..).map(|round| (round, first_step * round)) {
        let arm =
            format!("perl -e 'print pack(\"ii\", {step}, getpgrp)' >/run/kill-at-step; exec provision-users {command}");
        let run = vm.run(&format!("setsid bash -c {} & wait $!", shlex::try_quote(&arm).unwrap()));
        drop(vm);
        vm = disk.boot();
        vm.sh(holds);
        if run.code == 0 {
            assert!(cuts > 2, "it was cut only {cuts} times");
            break;
        }
        run.exits(137);
    }
    vm
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn power_cuts_during_apply_destroy_and_rotate_key_lose_nothing() {
    let disk = Disk::new();
    let vm = disk.boot();
    let sections = format!("credentials: {{defaults: {{anthropic: team}}}}\nrepo: {{url: /srv/app.git}}\n{NO_GRACE}");
    vm.roster(&format!("{OPS}{DEV1}{sections}"));
    vm.sh("git init -q /root/app; cd /root/app; seq 9999 >README; git add .; git -c user.name=a -c user.email=a@example.com commit -qm a
           git clone -q --bare . /srv/app.git
           echo MARKER-0123456789 | provision-users creds set team --kind anthropic; provision-users apply
           runuser -u dev1 -- sh -c 'cd; for name in $(seq 12); do head -c 99999 /dev/urandom >work$name; done'
           find /home/dev1/work* -type f | xargs sha256sum >/root/sums");
    let (has_work, has_key) = ("sha256sum --quiet -c /root/sums", "su - ops -c env | grep -q MARKER-0123456789");

    vm.roster(&format!("{OPS}{DEV1}{}{sections}", user("new", "")));
    let vm = cut_power_during(&disk, vm, "apply", 8, &format!("{has_work}; {has_key}; pwck -rq || [ $? = 2 ]"));
    vm.sh(&format!("{CONVERGED}; for file in /etc/skel/.[a-z]*; do cmp $file /home/new/${{file##*/}}; done"));
    assert_eq!(vm.sh("su - new -c 'cd code; git fsck; git status -s; echo $ANTHROPIC_API_KEY'"), "MARKER-0123456789");

    let old_key = vm.sh("cat /etc/provision-users/credentials.key");
    let vm = cut_power_during(&disk, vm, "creds rotate-key", 3, CONVERGED);
    vm.run("cat /etc/provision-users/credentials.key").hides(&old_key);

    vm.roster(&format!("{OPS}{}{sections}", user("new", "")));
    vm.sh("provision-users offboard dev1 --stage cut; provision-users offboard dev1 --stage revoke");
    let archived = "tar --zstd -xf /var/backups/provision-users/dev1-*Z.tar.zst -C /run; sed 's| /| /run/|' /root/sums | sha256sum --quiet -c";
    let destroy = "offboard dev1 --stage destroy --confirm dev1";
    let vm = cut_power_during(&disk, vm, destroy, 24, &format!("{has_work} || {{ {archived}; }}"));
    assert_eq!(vm.sh("! id dev1 2>/dev/null; ls -A /home"), "new\nops");
    vm.roster(&format!("{OPS}{DEV1}{}{sections}", user("new", "")));
    vm.sh(&format!(
        "provision-users restore dev1 --from /var/backups/provision-users/dev1-*Z.tar.zst; provision-users apply; {has_work}; {CONVERGED}"
    ));
}
