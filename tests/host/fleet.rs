use tempfile::TempDir;

use crate::capacity::metric;
use crate::testbed::authentik::Authentik;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, OPS, user};

/// A host that follows /git/infra.git, a folder that all of a test's hosts share.
fn follower(name: &str, git: &TempDir) -> Host {
    let host = Host::cold_with(&[&format!("--hostname={name}"), &format!("--bind={}:/git", git.path().display())]);
    host.sh("cd /git; chmod 755 .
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
    host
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
