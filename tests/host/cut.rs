//! A cut ends what is theirs, and nothing else.

use crate::testbed::{DEV1, DEV2, Host, OPS, Run, user};

const CUT: &str = "offboard dev1 --stage cut";
const UNITS: &str = "/etc/systemd/system";
const AT_BOOT: &str = "[Install]\nWantedBy=multi-user.target\n";

/// Gives dev1 and their colleague dev2 accounts, and then takes dev1 out of the roster.
fn with_a_leaver(host: Host) -> Host {
    host.converge(&[OPS, DEV1, DEV2].concat());
    host.roster(&[OPS, DEV2].concat());
    host
}

fn come_back(host: &Host) {
    host.converge(&[OPS, DEV1, DEV2].concat());
}

#[track_caller]
fn cut(host: &Host) -> Run {
    let run = host.pu(CUT);
    run.exits(0);
    run
}

fn unit(host: &Host, name: &str, text: &str) {
    host.write(&format!("{UNITS}/{name}"), text);
}

fn service(user: &str, more: &str) -> String {
    format!("[Service]\nUser={user}\nExecStart=sleep 8000\n{more}\n")
}

fn states(host: &Host, units: &str) -> String {
    host.sh(&format!("systemctl show --value --property=ActiveState {units} | xargs"))
}

fn links(host: &Host) -> String {
    host.sh(&format!("find {UNITS} -type l ! -name 't3-serve@*' -printf '%P %l\\n' | sort"))
}

/// Starts `sleep SECONDS` behind `launcher`, outside any unit, and gives its PID.
fn sleeper(host: &Host, launcher: &str, seconds: u32) -> String {
    host.sh(&format!("setsid {launcher} sleep {seconds} >/dev/null 2>&1 </dev/null &"));
    let find = format!("pgrep -fx 'sleep {seconds}'");
    host.until(&find);
    host.sh(&find)
}

/// The numbers of the sleepers that are left.
fn sleepers(host: &Host) -> String {
    host.sh("ps -eo args= | sed -n 's/^sleep \\(9...\\)$/\\1/p' | sort | xargs")
}

fn first_subuid(host: &Host) -> u32 {
    host.sh("grep ^dev1: /etc/subuid | cut -d: -f2").parse().unwrap()
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn their_units_and_triggers_stop_and_come_back_with_them_and_no_other_unit_is_touched() {
    let host = with_a_leaver(Host::booted());
    let uid = host.sh("id -u dev1");
    unit(&host, "helper@.service", &service("%i", AT_BOOT));
    unit(&host, "backup@.service", &service("root", AT_BOOT));
    unit(&host, "my\\x2dnumber.service", &service(&uid, &format!("Restart=always\n{AT_BOOT}Alias=other-name.service")));
    unit(&host, "moved.service", &service("dev2", AT_BOOT));
    unit(&host, "moved.service.d/user.conf", "[Service]\nUser=dev1\n");
    unit(
        &host,
        "waiting.service",
        &format!("[Service]\nUser=dev1\nExecStart=false\nRestart=always\nRestartSec=1h\n{AT_BOOT}"),
    );
    let stubborn = "ExecStart=sh -c 'trap \"\" TERM; exec sleep 8000'\nExecStop=+sleep 8000\nTimeoutStopSec=infinity";
    unit(&host, "stubborn.service", &format!("[Service]\nUser=dev1\n{stubborn}\n{AT_BOOT}"));
    unit(&host, "job.service", &service("dev1", ""));
    unit(&host, "job.timer", &format!("[Timer]\nOnActiveSec=1h\n{AT_BOOT}"));
    unit(&host, "job.socket", &format!("[Socket]\nListenStream=/run/job\n{AT_BOOT}"));
    unit(&host, "watch.path", &format!("[Path]\nPathExists=/run/go\nUnit=job.service\n{AT_BOOT}"));
    unit(&host, "each.socket", &format!("[Socket]\nListenStream=/run/each\nAccept=yes\n{AT_BOOT}"));
    unit(&host, "each@.service", &service("dev1", ""));
    unit(&host, "on-halt.service", &service("dev1", "[Install]\nWantedBy=halt.target"));
    let theirs = "helper@dev1 'my\\x2dnumber' moved stubborn job.timer job.socket watch.path each.socket";
    let others = "helper@dev2 backup@dev1";
    host.sh(&format!("systemctl enable --now {others}"));
    let (links_of_others, pids) = (links(&host), format!("systemctl show --value --property=MainPID {others} cron"));
    host.sh(&format!("systemctl enable --now {theirs} waiting; systemctl enable on-halt"));
    host.sh("systemd-run --unit by-hand --uid dev1 --on-active 1h sleep 8000");
    host.until("systemctl show waiting | grep -x SubState=auto-restart");
    let (all_links, pids_before) = (links(&host), host.sh(&pids));

    host.pu(&format!("{CUT} --dry-run")).exits(0).says("stop helper@dev1.service, moved.service").hides("backup@");
    assert_eq!(links(&host), all_links);
    cut(&host);
    assert_eq!(states(&host, &format!("{theirs} waiting by-hand.timer")), ["inactive"; 10].join(" "));
    assert_eq!((links(&host), host.sh(&pids)), (links_of_others, pids_before));
    host.run("pgrep -u dev1").exits(1);
    cut(&host).says("No changes");

    come_back(&host);
    assert_eq!(links(&host), all_links);
    host.until(&format!("for unit in {theirs}; do systemctl is-active $unit; done"));
    assert_eq!(states(&host, "on-halt"), "inactive");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_unit_that_the_host_would_start_again_keeps_the_cut_unfinished() {
    let host = with_a_leaver(Host::booted());
    host.write("/usr/lib/systemd/system/theirs.service", service("dev1", ""));
    unit(&host, "site.service", &service("root", "[Unit]\nRequires=theirs.service\nAfter=theirs.service"));
    host.sh("systemctl start site");

    host.pu(CUT).exits(1).says("could start again: theirs.service (by site.service)");
    assert_eq!(states(&host, "theirs site"), "inactive active");
    host.pu(CUT).exits(1).says("could start again");
    host.sh("systemctl mask theirs");
    cut(&host);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn without_systemd_their_links_are_set_aside_and_only_those_still_theirs_return() {
    let host = with_a_leaver(Host::cold());
    unit(&host, "helper@.service", &service("%i", AT_BOOT));
    unit(&host, "helper@.timer", &format!("[Timer]\nOnActiveSec=1h\n{AT_BOOT}"));
    unit(&host, "backup@.service", &service("root", AT_BOOT));
    unit(&host, "handed-on.service", &service("dev1", AT_BOOT));
    host.sh("systemctl enable helper@dev2 helper@dev2.timer backup@dev1");
    let links_of_others = links(&host);
    host.sh("systemctl enable helper@dev1 helper@dev1.timer");
    let links_to_return = links(&host);
    host.write("/usr/lib/systemd/system/packaged.service", service("dev1", ""));
    host.sh("systemctl enable handed-on; ln -s ../packaged.service /usr/lib/systemd/system/multi-user.target.wants/");

    host.pu(CUT).exits(1).says("could start again: packaged.service (by multi-user.target)");
    host.sh("rm /usr/lib/systemd/system/multi-user.target.wants/packaged.service");
    cut(&host);
    assert_eq!(links(&host), links_of_others);
    unit(&host, "handed-on.service", &service("dev2", AT_BOOT));
    come_back(&host);
    assert_eq!(links(&host), links_to_return);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_process_that_only_shares_a_number_is_spared_and_named() {
    let host = with_a_leaver(Host::booted());
    let (uid, subuid) = (host.sh("id -u dev1"), first_subuid(&host));
    host.sh(&format!("useradd --no-log-init --uid {} high; echo dev2:{}:10 >>/etc/subuid", subuid + 1, subuid + 100));
    host.sh(&format!("systemd-run --unit site setpriv --reuid {} sleep 9001", subuid + 2));
    sleeper(&host, "setpriv --reuid high", 9002);
    sleeper(&host, &format!("setpriv --reuid {}", subuid + 100), 9003);
    let contained = sleeper(&host, "unshare --pid --fork setpriv --reuid dev1", 9004);
    sleeper(&host, "unshare --pid --fork setpriv --reuid dev1 unshare --user", 9005);
    sleeper(&host, "setpriv --ruid dev2 --euid dev1", 9006);
    host.write("/tmp/mapped", "until grep -q . /proc/self/uid_map; do sleep 0.1; done; exec setpriv --reuid 1 \"$@\"");
    host.sh(&format!(
        "setsid unshare --user --keep-caps sh /tmp/mapped sleep 9007 >/dev/null 2>&1 &
         until [ $(readlink /proc/$!/ns/user) != $(readlink /proc/self/ns/user) ]; do sleep 0.1; done
         /usr/bin/printf '0 0 1\\n1 {uid} 1\\n' >/proc/$!/uid_map"
    ));
    host.until("pgrep -u dev1 -fx 'sleep 9007'");

    sleeper(&host, "setpriv --reuid dev1", 9101);
    sleeper(&host, "setpriv --ruid dev1 --euid root", 9102);
    sleeper(&host, &format!("setpriv --reuid {subuid}"), 9103);
    sleeper(&host, "setpriv --reuid dev1 unshare --map-root-user --pid --fork", 9104);
    sleeper(&host, "setpriv --reuid dev1 unshare --map-root-user unshare --user", 9105);
    sleeper(&host, &format!("systemd-run --scope --slice user-{uid}.slice env"), 9106);
    sleeper(&host, "systemd-run --uid dev1 --property PrivateUsers=yes env", 9107);

    cut(&host).says("only share a number").says(&format!("PID {contained} (sleep)"));
    assert_eq!(sleepers(&host), "9001 9002 9003 9004 9005 9006 9007");
    assert_eq!(host.sh("ps -eo stat= | grep -c T || true"), "0");
    cut(&host).says("No changes");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_container_whose_maker_cannot_be_told_is_left_and_keeps_the_cut_unfinished() {
    let host = with_a_leaver(Host::cold());
    let contained = sleeper(&host, "unshare --pid --fork setpriv --reuid dev1", 9001);
    sleeper(&host, "setpriv --reuid dev1", 9101);

    host.run(&format!("setpriv --bounding-set -sys_ptrace provision-users {CUT}"))
        .exits(1)
        .says(&format!("cannot tell whose container PID {contained} is in"));
    assert_eq!(sleepers(&host), "9001");
    cut(&host);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_fork_bomb_loses_with_and_without_a_process_to_spare() {
    // The limits on processes and on time keep it from harming the machine.
    const BOMB: &str = "$end = time + 120; while (time < $end) { fork; select undef, undef, undef, 0.002 }";
    let host = with_a_leaver(Host::cold());
    for spared in ["", "9001"] {
        if !spared.is_empty() {
            sleeper(&host, "unshare --pid --fork setpriv --reuid dev1", 9001);
        }
        host.sh(&format!("setsid prlimit --nproc=150 setpriv --reuid dev1 perl -e '{BOMB}' >/dev/null 2>&1 &"));
        host.until("[ $(pgrep -cx perl) -ge 50 ]");
        cut(&host);
        host.run("pgrep -x --runstates R,S,D,T perl").exits(1);
        assert_eq!(sleepers(&host), spared);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_name_hides_a_process_or_reaches_the_terminal() {
    const RENAME: &str = "import os, sys, time
with open('/proc/self/comm', 'wb') as comm: comm.write(os.fsencode(sys.argv[1]))
open(f'/tmp/named-{os.getpid()}', 'w')
time.sleep(9000)";
    let host = Host::booted();
    host.converge(&[OPS, DEV1, DEV2].concat());
    host.write("/tmp/rename.py", RENAME);
    host.sh(r#"for name in $'\xff\xfe' ') Z 1 (' $'a\nUid:\t0\t0\t0\t0' $'\nState:\tZ' ' ' ':' $'\e[2J\r'; do
                   for user in dev1 dev2; do
                       setsid setpriv --reuid $user python3 /tmp/rename.py "$name" >/dev/null 2>&1 &
                   done
               done"#);
    host.until("[ $(ls /tmp/named-* | wc -l) = 14 ]");
    // One cgroup whose name is not UTF-8, and one whose path is longer than the kernel prints.
    host.sh(r"set -- $(pgrep -u dev1)
               cd /sys/fs/cgroup/systemd 2>/dev/null || cd /sys/fs/cgroup
               mkdir $'\xff:'; cd $'\xff:'; echo $1 >cgroup.procs
               long=$(printf '%0250d' 0)
               for _ in $(seq 20); do mkdir $long; cd $long; done; echo $2 >cgroup.procs");

    host.pu("cutover dev1 --confirm dev1 --wait 0").exits(1).says("counts as busy").hides("\u{1b}[2J");
    host.roster(&[OPS, DEV2].concat());
    cut(&host).says("7 processes");
    assert_eq!(host.sh("pgrep -cu dev1 --runstates R,S || true; pgrep -cu dev2"), "0\n7");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_cutover_does_not_wait_for_a_process_that_only_shares_a_number() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{}", user("dev1", "")));
    sleeper(&host, "unshare --pid --fork setpriv --reuid dev1", 9001);
    host.sh("usermod --append --groups adm dev1");
    let work = sleeper(&host, "setpriv --reuid dev1", 9101);

    let cutover = "cutover dev1 --confirm dev1 --wait 0";
    host.pu(cutover).exits(1).says(&format!("counts as busy: PID {work} (sleep)\n"));
    host.sh(&format!("kill {work}"));
    host.until("! pgrep -fx 'sleep 9101'");
    host.pu(cutover).exits(0);
    assert_eq!(sleepers(&host), "9001");
}
