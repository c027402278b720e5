use crate::testbed::{DEV1, Host};

const RULE: &str = "cat .claude/rules/base/secrets.md";

/// A host whose base, /srv/followed, is still to be cloned from /git/base.git.
fn follower(keys: &str) -> Host {
    following(Host::cold(), keys)
}

fn following(host: Host, keys: &str) -> Host {
    host.sh("mkdir /git; cd /git; for key in admin other; do ssh-keygen -q -t ed25519 -N '' -f $key; done
             echo \"ops@example.com $(cat admin.pub)\" >/etc/provision-users/signers
             git config --global user.name ops; git config --global user.email ops@example.com
             git init -q --bare -b main base.git; git init -q -b main work; cp -r /srv/base/. work");
    push(&host, "admin", "echo one >rules/secrets.md", "Begin");
    host.roster(&format!("{DEV1}inherit: {{base: /srv/followed, url: /git/base.git, {keys}}}\n"));
    host
}

fn push(host: &Host, key: &str, edit: &str, message: &str) {
    host.sh(&format!(
        "cd /git/work; {edit}\ngit add -A
         git -c gpg.format=ssh -c user.signingkey=/git/{key} commit -qS --allow-empty -m '{message}'
         git push -qf /git/base.git main"
    ));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn one_run_brings_a_push_and_links_its_skill_and_the_next_writes_nothing() {
    let host = follower("follow: any");
    host.apply().says("clone /git/base.git");
    push(
        &host,
        "other",
        "echo two >rules/secrets.md; mkdir skills/new; echo new >skills/new/SKILL.md; git rm -qr agents/*; mkdir -p agents; touch agents/a.md",
        "Edit",
    );
    host.apply().says("fast-forward /srv/followed");
    assert_eq!(host.sh_as("dev1", &format!("{RULE} .claude/skills/new/SKILL.md")), "two\nnew");
    assert_eq!(
        host.sh("git -C /srv/followed status -sb; ls -A /srv | grep followed"),
        "## main...origin/main\nfollowed"
    );

    let before = host.snapshot("/srv /etc /home");
    host.apply();
    assert_eq!(host.snapshot("/srv /etc /home"), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn local_edits_stay_and_any_failure_keeps_the_old_base() {
    let host = follower("follow: any");
    host.apply();
    host.sh("cd /srv/followed; echo mine >>agents/reviewer.md; echo mine >rules/own.md; echo rules/ignored.md >.git/info/exclude; echo mine >rules/ignored.md");
    push(&host, "other", "echo two >rules/secrets.md", "Edit");
    host.apply();
    assert_eq!(
        host.sh("cd /srv/followed; tail -qn1 rules/secrets.md agents/reviewer.md rules/{own,ignored}.md | xargs"),
        "two mine mine mine"
    );

    let refused = |cause: &str| {
        let before = host.snapshot("/srv/followed");
        host.apply_exiting(1).says(cause);
        assert_eq!(host.snapshot("/srv/followed"), before);
    };
    for file in ["agents/reviewer.md", "rules/own.md", "rules/ignored.md"] {
        push(&host, "other", &format!("echo three >rules/secrets.md; echo theirs >{file}"), "Collide");
        refused(&format!("local edits in /srv/followed: {file}"));
        host.sh("git -C /git/work reset -q --hard HEAD~");
    }
    host.sh("git -C /srv/followed commit -qam Mine");
    refused("has commits that main of /git/base.git lacks");
    host.sh("mv /git/base.git /git/away");
    refused("cannot fetch main");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_update_that_is_killed_leaves_the_old_base_whole_and_the_next_run_finishes_it() {
    let host = follower("follow: any");
    host.apply();
    push(&host, "other", "echo two >rules/secrets.md", "Edit");
    let before = host.snapshot("/srv/followed");
    assert_ne!(
        host.run("strace -f -o /dev/null -e trace=syncfs -e inject=syncfs:signal=KILL provision-users apply").code,
        0
    );
    assert_eq!(host.snapshot("/srv/followed"), before);
    host.apply();
    assert_eq!((host.sh_as("dev1", RULE), host.sh("ls -A /srv | grep followed")), ("two".into(), "followed".into()));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_signed_base_moves_only_as_far_as_admins_have_signed() {
    let host = follower("follow: signed, allowed_signers: signers");
    push(&host, "other", "echo stray >rules/secrets.md", "Edit");
    host.apply_exiting(1).says("which no admin signed");
    assert_eq!(host.sh_as("dev1", RULE), "one");

    push(&host, "admin", "git revert -n HEAD", "Revert");
    push(&host, "admin", "echo two >rules/secrets.md", "Edit");
    push(&host, "other", "echo three >rules/secrets.md", "Edit");
    push(&host, "admin", "echo more >rules/more.md", "Edit on top");
    let refusal = host.apply_exiting(1).all();
    assert_eq!(host.sh_as("dev1", RULE), "two");

    let approval = refusal.split('`').find(|part| part.starts_with("Approves-Base: ")).unwrap();
    push(&host, "admin", ":", &format!("Approve\n\n{approval}"));
    host.apply();
    assert_eq!(host.sh_as("dev1", RULE), "three");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn setup_clones_only_what_is_signed_and_the_service_follows_from_there() {
    let host = following(Host::booted(), "follow: signed, allowed_signers: signers");
    host.sh("cd /etc/provision-users; touch packages; echo {} >tools; echo 'host: {packages: packages, tools: tools}' >>roster.yaml");
    push(&host, "other", "echo stray >rules/secrets.md", "Edit");
    host.pu("setup").exits(1).says("which no admin signed");
    assert_eq!(host.read("/srv/followed/rules/secrets.md"), "one\n");

    push(&host, "admin", "git revert -n HEAD", "Revert");
    push(&host, "admin", "echo two >rules/secrets.md", "Edit");
    host.until("systemctl start provision-users.service && grep -q two /srv/followed/rules/secrets.md");
    assert_eq!(host.sh_as("dev1", RULE), "two");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn unsigned_pushes_are_not_followed_while_root_obeys_a_file_in_the_base() {
    let host = follower("follow: any");
    push(&host, "other", "echo '{}' >settings.json", "Settle");
    host.apply();
    host.sh("ln -s /srv/followed/settings.json /etc/provision-users/linked.json");
    push(&host, "other", "echo two >rules/secrets.md", "Edit");
    for file in ["/srv/followed/settings.json", "linked.json"] {
        let keys = format!("base: /srv/followed, url: /git/base.git, follow: any, managed_settings: {file}");
        host.roster(&format!("{DEV1}inherit: {{{keys}}}\n"));
        host.apply_exiting(1).says("would let any push change");
        assert_eq!(host.sh_as("dev1", RULE), "one");
    }
}
