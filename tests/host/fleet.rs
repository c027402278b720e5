use tempfile::TempDir;

use crate::capacity::metric;
use crate::testbed::authentik::Authentik;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, OPS, user};

/// A host that follows /git/infra.git, a folder that all of a test's hosts share.
fn follower(name: &str, git: &TempDir) -> Host {
    let host = Host::cold_with(&[&format!("--hostname={name}"), &format!("--bind={}:/git", git.path().display())]);
    follow(&host);
    host
}

fn follow(host: &Host) {
    host.sh("mkdir -p /git; cd /git; chmod 755 .
             if [ ! -e admin ]; then
                 ssh-keygen -q -t ed25519 -N '' -f admin; ssh-keygen -q -t ed25519 -N '' -f mallory
                 git init -q --bare -b master infra.git; git clone -q infra.git work 2>/dev/null; mkdir work/hosts
                 echo {} >work/settings.json
             fi
             echo \"ops@example.com $(cat admin.pub)\" >/etc/provision-users/signers");
    host.write(
        "/etc/provision-users/source.yaml",
        "{url: /git/infra.git, branch: master, path: hosts/roster.yaml, allowed_signers: signers}",
    );
}

/// Commits what `edit` does, signed with `key` unless that is empty, and pushes it.
fn push(host: &Host, key: &str, edit: &str, message: &str) {
    let sign = if key.is_empty() {
        String::new()
    } else {
        format!("-c gpg.format=ssh -c user.signingkey=/git/{key} -c commit.gpgsign=true")
    };
    let commit =
        format!("git -c user.name=ops -c user.email=ops@example.com {sign} commit -q --allow-empty -m '{message}'");
    host.sh(&format!("cd /git/work; {edit}\ngit add -A; {commit}; git push -qf origin HEAD:master"));
}

fn push_roster(host: &Host, key: &str, users: &str) {
    host.write(
        "/git/work/hosts/roster.yaml",
        format!("users:\n{users}inherit: {{base: /srv/base, managed_settings: ../settings.json}}\n"),
    );
    push(host, key, ":", "Edit the roster");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn only_what_an_admin_signed_reaches_the_hosts_that_it_names() {
    let git = tempfile::tempdir().unwrap();
    let (one, two) = (follower("one", &git), follower("two", &git));
    let users = format!("{OPS}{}", user("a", ", hosts: [one]"));
    let homes = || {
        [&one, &two].map(|host| {
            host.apply();
            host.sh("ls /home | xargs")
        })
    };
    push_roster(&one, "admin", &users);
    assert_eq!(homes(), ["a ops", "ops"]);

    push(&one, "", "echo work >README", "Work of a non-admin");
    let users = users + &user("b", ", hosts: [two]");
    push_roster(&one, "admin", &users);
    one.write("/git/work/hosts/roster.yaml", "users: {uncommitted: {}}");
    assert_eq!(homes(), ["a ops", "b ops"]);

    let good = one.sh("git -C /git/work rev-parse HEAD");
    let refused = |said: &str| {
        for host in [&one, &two] {
            let before = host.snapshot("/etc /home");
            host.apply_exiting(1).says("the last good roster stays in use").says(said);
            assert_eq!(
                (host.snapshot("/etc /home"), metric(host, "failures"), metric(host, "roster_refused")),
                (before, "1".into(), "1".into())
            );
        }
    };
    let reset = |to: &str| one.sh(&format!("cd /git/work; git reset -q --hard {to}; git push -qf origin HEAD:master"));
    let promoted = users.replace("power-user", "admin");
    for key in ["", "mallory"] {
        reset(&good);
        push_roster(&one, key, &promoted);
        refused("hosts/roster.yaml was changed in");
    }
    push(&one, "admin", "echo more >README", "Unrelated");
    refused("which no admin signed");
    reset(&good);
    push(&one, "", "echo '{\"hooks\": {}}' >settings.json", "Edit a file that the roster names");
    refused("settings.json was changed in");
    reset(&format!("{good}~2"));
    refused("the branch was rewound");
    reset(&good);
    push_roster(&one, "admin", "  broken: {\n");
    refused("not YAML");
    one.sh("mv /git/infra.git /git/away");
    refused("cannot fetch");
    one.sh("mv /git/away /git/infra.git");

    push_roster(&one, "", &format!("{users}{}", user("c", "")));
    let approval = format!("Approves-Roster: {}", one.sh("git hash-object /git/work/hosts/roster.yaml"));
    refused(&approval);
    one.pu("validate").exits(1).says("no admin signed");
    push(&one, "admin", ":", &format!("Take their edit\n\n{approval}"));
    assert_eq!(homes(), ["a c ops", "b c ops"]);
    assert_eq!(metric(&two, "roster_refused"), "0");
}

const SETTINGS: &str = "/etc/claude-code/managed-settings.json";

/// The accounts that have a route.
fn routed(host: &Host) -> String {
    host.sh("grep -v '^#' /etc/ttyd-user-map | cut -d= -f2 | sort | xargs")
}

fn team(names: &[&str]) -> String {
    names.iter().fold(OPS.to_owned(), |users, name| users + &user(name, ""))
}

#[track_caller]
fn apply_refusing(host: &Host, cause: &str) {
    host.apply_exiting(1).says(cause);
    assert_eq!(metric(host, "roster_refused"), "1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_signed_removal_is_obeyed_beneath_a_roster_that_is_refused() {
    let git = tempfile::tempdir().unwrap();
    let host = follower("one", &git);
    let names = ["a", "b", "c", "d"];
    push_roster(&host, "admin", &team(&names));
    host.apply();

    let spoilers = [
        ("", "git checkout -q HEAD~ hosts/roster.yaml", "which no admin signed"),
        ("", "rm hosts/roster.yaml", "has no regular file"),
        ("admin", "echo '{' >>hosts/roster.yaml", "not YAML"),
    ];
    for (index, (key, edit, cause)) in spoilers.into_iter().enumerate() {
        let staying = &names[index + 1..];
        push_roster(&host, "admin", &team(staying));
        push(&host, key, edit, "Spoil the roster");
        for host in [&host, &follower("new", &git)] {
            apply_refusing(host, cause);
            assert_eq!(routed(host), format!("{} ops", staying.join(" ")));
        }
        // Taking a refused commit off the branch is no rewind.
        host.sh("cd /git/work; git reset -q --hard HEAD~; git push -qf origin HEAD:master");
        host.apply();
    }

    push_roster(&host, "admin", &team(&[]));
    push(&host, "", "echo '# typo' >>hosts/roster.yaml", "Spoil the roster");
    apply_refusing(&host, "which no admin signed");
    host.sh("cd /git/work; git reset -q --hard HEAD~2; git push -qf origin HEAD:master");
    apply_refusing(&host, "the branch was rewound");
    assert_eq!(routed(&host), "ops");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_unsigned_file_that_the_roster_names_is_not_used_and_holds_off_no_removal() {
    let git = tempfile::tempdir().unwrap();
    let host = follower("one", &git);
    push_roster(&host, "admin", &team(&["a", "b", "c"]));
    host.apply();
    let expect = |host: &Host, cause: &str, routes: &str| {
        apply_refusing(host, cause);
        assert_eq!([routed(host), host.read(SETTINGS)], [routes, "{\"model\": \"signed\"}\n"]);
    };

    push(&host, "admin", r#"echo '{"model": "signed"}' >settings.json"#, "Edit the settings");
    push_roster(&host, "admin", &team(&["b", "c"]));
    push(&host, "", r#"echo '{"model": "unsigned"}' | tee settings.json >other.json"#, "On top of a removal");
    expect(&host, "settings.json was changed in", "b c ops");

    push_roster(&host, "admin", &team(&["c"]));
    expect(&host, "settings.json was changed in", "c ops");
    expect(&follower("new", &git), "settings.json was changed in", "c ops");

    push(&host, "admin", "sed -i '/^  c:/d; s/settings.json/other.json/' hosts/roster.yaml", "Name an unsigned file");
    expect(&host, "other.json was changed in", "ops");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_host_rebuilt_from_git_with_its_homes_and_no_ledger_gives_each_user_their_own_files() {
    let git = tempfile::tempdir().unwrap();
    let old = follower("one", &git);
    // Made in this order, their numbers are not the ones that a fresh host would pick.
    for users in [user("zoe", ""), user("zoe", "") + &user("amy", "")] {
        push_roster(&old, "admin", &users);
        old.apply();
    }
    for name in ["zoe", "amy"] {
        old.sh_as(name, "echo $USER >mine");
    }
    old.sh("tar -C / --numeric-owner -cf /git/homes.tar home");
    push_roster(&old, "admin", &["abe", "amy", "zoe"].map(|name| user(name, "")).concat());

    let new = follower("one", &git);
    new.sh("tar -C / --numeric-owner -xpf /git/homes.tar");
    new.apply().hides("their own");
    for name in ["zoe", "amy"] {
        assert_eq!(new.sh_as(name, "cat mine; find . ! -user $USER -o ! -group $USER"), name);
    }
    new.run_as("abe", "cat /home/*/mine").exits(1);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn offboarding_from_one_host_takes_nothing_that_another_still_needs() {
    let host = Host::cold_with(&["--hostname=one"]);
    let _vault = Vault::start(&host);
    let authentik = Authentik::start(&host, ["ops.login", "a.login"]);
    let roster = |hosts: &str| {
        format!(
            "{OPS}{}{}{}credentials: {{store: vault}}\noffboard: {{grace_days: 0}}\n",
            user("a", hosts),
            authentik.section(),
            vault::section(K8S_USERS)
        )
    };
    host.converge(&roster(""));
    crate::store::set(&host, "own --kind github --user a", "value");

    host.converge(&roster(", hosts: [two]")).says("offboarding is pending").hides("outside the roster");
    for stage in ["cut", "revoke", "destroy --confirm a"] {
        host.pu(&format!("offboard a --stage {stage}")).exits(0);
    }
    assert_eq!((authentik.members().len(), host.sh("ls /home").as_str()), (2, "ops"));
    host.pu("creds list").says("own");
    assert_eq!(vault::entries(&host)["a"]["role"], "power-user");
    host.apply();
}

fn host_with_our_units() -> Host {
    let host = Host::booted();
    host.sh("cp /checkout/systemd/provision-users* /etc/systemd/system; systemctl daemon-reload");
    host
}

fn drop_in(host: &Host, unit: &str, content: &str) {
    host.write(&format!("/etc/systemd/system/{unit}.d/test.conf"), content);
    host.sh("systemctl daemon-reload");
}

const LOOK: &str = "systemctl start provision-users-watch || { journalctl -o cat -u provision-users-watch; exit 1; }";
const IDLE: &str = "! systemctl list-jobs | grep provision-users.service";

/// Lets the watch look three times, and counts the runs that this causes.
#[track_caller]
fn runs_after_looks(host: &Host, code: i32) -> usize {
    let last_run = || host.sh("systemctl show -p InactiveExitTimestampMonotonic provision-users.service");
    let mut runs = vec![last_run()];
    for _ in 0..3 {
        host.sh("systemctl reset-failed provision-users-watch.service || true");
        host.run(LOOK).exits(code);
        host.until(IDLE);
        runs.push(last_run());
    }
    runs.dedup();
    runs.len() - 1
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_watch_starts_and_stops_with_the_timer_and_quietly_waits_for_a_push() {
    let host = host_with_our_units();
    host.converge(OPS);
    drop_in(&host, "provision-users.timer", "[Timer]\nOnBootSec=\nOnActiveSec=1d\n");
    drop_in(&host, "provision-users-watch.timer", "[Timer]\nOnActiveSec=1s\nOnUnitInactiveSec=3s\n");
    let await_look = || {
        let last_look = "systemctl show --value -p LastTriggerUSecMonotonic provision-users-watch.timer";
        host.until(&format!("test \"$({last_look})\" != '{}'", host.sh(last_look)));
    };
    host.sh("systemctl start provision-users.timer");
    await_look();
    await_look();
    let log = "journalctl --sync; journalctl -q -o cat -u provision-users-watch.service";
    assert_eq!(host.sh(log), "");

    follow(&host);
    for (names, routes) in [(&["a", "b"][..], "ab"), (&["b"], "b")] {
        push_roster(&host, "admin", &team(names));
        host.until(&format!("test \"$(grep -v '^#' /etc/ttyd-user-map | grep -o '=.$' | tr -d '=\\n')\" = {routes}"));
        host.until(IDLE);
    }
    let (logged, state) = (host.sh(log), host.snapshot("/var/lib/provision-users /run/provision-users"));
    await_look();
    await_look();
    assert_eq!((host.sh(log), host.snapshot("/var/lib/provision-users /run/provision-users")), (logged, state));

    host.sh("systemctl stop provision-users.timer");
    host.until("! systemctl is-active provision-users-watch.timer");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_watch_gives_each_push_one_run_and_does_not_repeat_a_failing_one() {
    let host = host_with_our_units();
    // Keeps the service loaded between runs, as its timer does on a real host.
    drop_in(&host, "provision-users.timer", "[Timer]\nOnBootSec=\nOnActiveSec=1d\n");
    host.sh("systemctl start provision-users.timer; systemctl stop provision-users-watch.timer");
    follow(&host);
    push_roster(&host, "admin", &team(&["a", "b"]));
    assert_eq!((runs_after_looks(&host, 0), routed(&host).as_str()), (1, "a b ops"));

    push_roster(&host, "", &team(&["a", "b", "c"]));
    assert_eq!((runs_after_looks(&host, 0), metric(&host, "roster_refused").as_str()), (1, "1"));
    host.sh("mv /git/infra.git /git/away");
    assert_eq!(runs_after_looks(&host, 1), 0);
    host.sh("mv /git/away /git/infra.git; git -C /git/work reset -q --hard HEAD~");

    // A run by hand does not stand in for the service's.
    push_roster(&host, "admin", &team(&["b"]));
    host.apply();
    assert_eq!(runs_after_looks(&host, 0), 1);

    // This run has fetched, and is still going when the next push comes.
    drop_in(
        &host,
        "provision-users.service",
        "[Service]\nExecStart=sh -c 'touch /run/fetched; until [ -e /run/go ]; do sleep 0.1; done'\n",
    );
    host.sh("systemctl start --no-block provision-users.service");
    host.until("test -e /run/fetched");
    push_roster(&host, "admin", &team(&["b", "d"]));
    host.sh(&format!("exec 9</run/provision-users/lock; flock 9; {LOOK}; touch /run/go"));
    host.until(IDLE);
    assert_eq!((runs_after_looks(&host, 0), routed(&host).as_str()), (1, "b d ops"));

    // The head can be listed, but no run gets as far as fetching it.
    host.sh("mv /etc/provision-users/signers /root");
    push_roster(&host, "admin", &team(&["d"]));
    host.sh(LOOK);
    host.until(IDLE);
    // systemd gives a run's start in whole seconds.
    host.until("test $(date +%s) -gt $(stat -c %Y /run/provision-users/seen-head)");
    assert_eq!(runs_after_looks(&host, 0), 1);
    assert_eq!(runs_after_looks(&host, 0), 0);
    host.sh("mv /root/signers /etc/provision-users; systemctl start provision-users.service");
    assert_eq!((runs_after_looks(&host, 0), routed(&host).as_str()), (0, "d ops"));
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_branch_is_followed_over_https_beside_one_whose_name_is_not_utf_8() {
    let host = host_with_our_units();
    follow(&host);
    crate::clones::serve_over_https(&host, "").trust_on(&host);
    host.sh("ln -s /git/infra.git /srv/followed.git
             sed -i 's|/git/infra.git|\"https://127.0.0.1:8443/followed.git\"|' /etc/provision-users/source.yaml");
    push_roster(&host, "admin", &team(&["a"]));
    host.sh(r"git -C /git/work push -q origin HEAD:refs/heads/$'caf\xe9'");
    host.sh(LOOK);
    host.until(IDLE);
    assert_eq!(routed(&host), "a ops");

    push_roster(&host, "admin", &team(&["a", "b"]));
    host.sh(LOOK);
    host.until(IDLE);
    assert_eq!(routed(&host), "a b ops");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn one_signed_commit_locks_a_leaver_on_every_host_and_a_truncated_roster_locks_nobody() {
    let git = tempfile::tempdir().unwrap();
    let hosts = [(); 2].map(|()| {
        let host = Host::booted_with(&[&format!("--bind={}:/git", git.path().display())]);
        host.sh("cp /checkout/systemd/provision-users* /etc/systemd/system; systemctl daemon-reload");
        follow(&host);
        host
    });
    let push_team = |names: &[&str]| {
        hosts[0].write("/git/work/hosts/roster.yaml", format!("offboard: {{automatic: cut}}\nusers:\n{}", team(names)));
        push(&hosts[0], "admin", ":", "Edit the roster");
    };
    let locked = |host: &Host| host.sh("grep ':!.*:1:$' /etc/shadow | cut -d: -f1 | xargs");
    push_team(&["a", "b", "c", "d"]);
    for host in &hosts {
        host.sh("systemctl start provision-users.service provision-users.timer");
    }

    // From here on only the shipped timers act, at their own pace.
    push_team(&["a", "b", "c"]);
    let pushed = std::time::Instant::now();
    for host in &hosts {
        host.until("ls /var/lib/provision-users/receipts/d-*-cut.json");
        assert_eq!((locked(host), routed(host)), ("d".into(), "a b c ops".into()));
    }
    println!("locked on both hosts after {:?}", pushed.elapsed());

    push_team(&["a"]);
    for host in &hosts {
        host.until("journalctl -o cat -t provision-users | grep '2 of 4 accounts are due'");
        assert_eq!((locked(host), routed(host)), ("d".into(), "a b c ops".into()));
        host.assert_converged();
    }
}
