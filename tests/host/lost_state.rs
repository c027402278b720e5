use crate::offboard::NO_GRACE;
use crate::people::{offboard, person, routes};
use crate::store::{set, variable};
use crate::testbed::vault::{self, Vault};
use crate::testbed::{DEV1, DEV2, Host, OPS, user};

const LOSE: &str = "cd /var/lib/provision-users; rm -rf ledger.json holds";

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_lost_or_outdated_ledger_reopens_no_cut_account() {
    for loss in [LOSE, "cd /var/lib/provision-users; rm -r holds; cp /root/ledger.json ."] {
        let host = Host::cold();
        host.converge(&format!("{OPS}{DEV1}{DEV2}{NO_GRACE}"));
        host.sh("cp /var/lib/provision-users/ledger.json /root; echo '@daily true' | crontab -u dev1 -");
        host.pu("offboard dev1 --hold").exits(0);
        host.roster(&format!("{OPS}{DEV1}{NO_GRACE}"));
        offboard(&host, "dev2", 1);
        host.sh(loss);

        host.apply().says("is held").says("offboarding is pending");
        assert_eq!(
            (routes(&host), host.sh("grep -c ':!\\*:.*:1:$' /etc/shadow")),
            ("ops.login=ops".into(), "2".into())
        );
        offboard(&host, "dev2", 3);
        host.pu("offboard dev1 --release").exits(0);
        host.apply();
        assert_eq!(
            host.sh("getent shadow dev1 | cut -d: -f2,8; crontab -u dev1 -l; cat /etc/t3-serve/dev1.env"),
            "*:\n@daily true\nT3_PORT=3773"
        );
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_lost_ledger_stops_no_rotation_and_overwrites_no_edited_file() {
    let host = Host::cold();
    let files = "files: {token: {secret: file}, edited: {secret: file}}";
    host.roster(&format!("{DEV1}credentials: {{defaults: {{anthropic: team, openai: codex}}, {files}}}\n"));
    let rotate = |value| {
        for entry in ["team --kind anthropic", "codex --kind openai", "file --kind other"] {
            set(&host, entry, value);
        }
        host.apply()
    };
    rotate("first");
    host.sh_as("dev1", "echo ' mine' >>edited");
    host.sh(LOSE);

    rotate("second").says("~/edited is their own");
    let held =
        "echo $ANTHROPIC_API_KEY $OPENAI_API_KEY $(jq -r .OPENAI_API_KEY .codex/auth.json) $(cat token) $(cat edited)";
    assert_eq!(host.sh_as("dev1", held), "second second second second first mine");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn without_a_ledger_the_host_itself_says_whose_an_account_or_a_number_was() {
    let host = Host::cold();
    let rest = format!("{OPS}{NO_GRACE}");
    host.converge(&rest);
    host.converge(&(["listed", "pending", "removed", "zdestroyed"].map(|name| user(name, "")).concat() + &rest));
    host.roster(&(user("listed", "") + &rest));
    offboard(&host, "zdestroyed", 3);
    host.pu("apply --allow-mass-removal").exits(0);
    host.sh(&format!("userdel removed; {LOSE}"));

    let strangers =
        ["listed", "pending", "removed"].map(|name| person(name, &format!("not.{name}"), name, "")).concat();
    host.roster(&(strangers + &user("new", "") + &rest));
    let run = host.apply_exiting(1);
    run.says("the account of listed.login").says("the account of pending.login").says("the home of a deleted account");
    assert_eq!(routes(&host), "new.login=new ops.login=ops");
    assert_eq!(host.sh("id -u new; cat /etc/t3-serve/new.env"), "1005\nT3_PORT=3778");
    host.roster(&(user("new", "") + &rest));
    offboard(&host, "pending", 3);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn one_users_damaged_secret_spares_everyone_else_and_takes_nothing_from_them() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    let rest =
        format!("{OPS}{NO_GRACE}{}credentials: {{store: vault, defaults: {{anthropic: team}}}}\n", vault::section(""));
    host.roster(&format!("{DEV1}{DEV2}{rest}"));
    set(&host, "team --kind anthropic", "first");
    host.apply();
    host.sh_as("dev1", "echo own | provision-users auth login github");
    host.apply();
    vault::call_as(&host, "root", "DELETE", "secret/data/provision-users/users/dev1", &serde_json::Value::Null)
        .exits(0);

    set(&host, "team", "second");
    host.apply_exiting(1).says("users/dev1 is deleted");
    assert_eq!(["dev1", "dev2"].map(|name| variable(&host, name, "ANTHROPIC_API_KEY")), ["first", "second"]);
    assert_eq!(variable(&host, "dev1", "GITHUB_TOKEN"), "own");
    host.pu("creds list").exits(1).says("team").says("is deleted");
    host.run("echo a long passphrase | provision-users creds backup /root/backup").exits(1).says("is deleted");
    host.roster(&format!("{DEV2}{rest}"));
    offboard(&host, "dev1", 3);
    host.pu("creds list").exits(0);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_read_that_fails_is_reported_and_blocks_only_what_depends_on_it() {
    let host = Host::cold();
    let with = |more: &str| format!("{DEV1}{DEV2}{more}credentials: {{defaults: {{anthropic: team}}}}\n");
    host.roster(&with(""));
    set(&host, "team --kind anthropic", "first");
    host.apply();
    set(&host, "team", "second");
    let failing = |path: &str| {
        host.run(&format!("strace -f -o /dev/null -P {path} -e inject=openat:error=EIO provision-users apply"))
    };

    failing("/home/dev1/.config").exits(1).says("cannot look into /home/dev1: Input/output error");
    assert_eq!(["dev1", "dev2"].map(|name| variable(&host, name, "ANTHROPIC_API_KEY")), ["first", "second"]);
    host.roster(&with(&user("new", "")));
    for path in ["/etc/login.defs", "/etc/subuid"] {
        failing(path).exits(1).says(&format!("cannot read {path}"));
        assert!(!host.holds("id new"));
    }
    assert_eq!(variable(&host, "dev1", "ANTHROPIC_API_KEY"), "second");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_leaver_stays_pending_through_a_lost_ledger_and_keeps_their_port() {
    let host = Host::cold();
    host.sh("useradd -m founder; echo boss=founder >/etc/ttyd-user-map");
    let stayers = ["a", "b", "c"].map(|name| user(name, "")).concat() + OPS + NO_GRACE;
    host.converge(&(user("x", "") + &user("y", "") + &stayers));
    host.converge(&(user("y", "") + &stayers));
    host.sh(LOSE);

    host.converge(&stayers).says("can still log in");
    assert_eq!(routes(&host), "a.login=a b.login=b boss=founder c.login=c ops.login=ops");
    host.pu("offboard --due").exits(0);
    assert_eq!(host.sh("grep ':!.*:1:$' /etc/shadow | cut -d: -f1 | xargs"), "x y");
    offboard(&host, "y", 3);
    host.converge(&(user("new", "") + &stayers));
    assert_eq!(host.sh("cat /etc/t3-serve/new.env"), "T3_PORT=3779");
}
