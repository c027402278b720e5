use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::testbed::authentik::Authentik;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{CHECKOUT, DEV1, DEV2, Host, OPS, part, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_stand_ins_replies_parse_with_the_official_models() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["dev.one"]);
    host.converge(&format!("{DEV1}{}", authentik.section()));
    authentik.state().sessions.insert(1, 1);
    authentik.state().refresh_tokens.insert(1, 1);
    let ask = |request: &str| {
        let curl =
            "curl -sS --cacert /etc/provision-users/authentik-ca.pem -H 'Authorization: Bearer MARKER-authentik'";
        host.run(&format!("{curl} {}/api/v3/{request}", authentik.web.url)).json()
    };
    let replies = json!([
        ["PaginatedUserList", ask("core/users/")],
        ["PaginatedGroupList", ask("core/groups/")],
        ["PaginatedAuthenticatedSessionList", ask("core/authenticated_sessions/")],
        ["PaginatedTokenModelList", ask("oauth2/refresh_tokens/")],
        ["Group", ask("core/groups/ -d '{\"name\": \"x\"}'")],
        ["GenericError", ask("core/users")],
    ]);

    let mut check = Command::new(format!("{CHECKOUT}/tests/testbed/check-authentik-replies"));
    let mut check = check
        .env("PYTHONPATH", part("authentik-models"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    check.stdin.take().unwrap().write_all(replies.to_string().as_bytes()).unwrap();
    let output = check.wait_with_output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout).lines().count(),
        6,
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn users_are_found_over_pages_and_a_failure_on_page_two_is_not_taken_for_the_end() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, (0..250).map(|n| format!("u{n}.login@example.com")));
    host.roster(&((0..250).map(|n| user(&format!("u{n}"), "")).collect::<String>() + &authentik.section()));

    authentik.state().failing = Some("page=2");
    host.pu("apply").exits(1).says("Authentik answered 500").hides("has no user");
    assert_eq!((authentik.members().len(), host.sh("ls /home | wc -l").as_str()), (0, "250"));
    authentik.state().failing = None;
    host.apply();
    assert_eq!(authentik.members().len(), 250);

    authentik.web.take_requests();
    host.pu("apply").exits(0);
    assert_eq!(authentik.web.take_requests().iter().map(|request| &*request.method).collect::<Vec<_>>(), ["GET"; 4]);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_match_is_a_warning_and_several_are_an_error() {
    let host = Host::cold();
    let authentik =
        Authentik::start(&host, ["dev.one@a.example", "dev.one@b.example", "ops.login", "ops.login2", "visitor"]);
    authentik.state().group = Some(("T3 Users".into(), [5].into()));

    host.converge(&format!("{OPS}{DEV2}{}", authentik.section()))
        .says("has no user `second98`")
        .says("outside the roster: visitor");
    host.roster(&format!("{OPS}{DEV1}{DEV2}{}", authentik.section()));
    host.apply_exiting(1).says("matches several Authentik users: dev.one@a.example, dev.one@b.example");
    assert_eq!(authentik.members(), ["ops.login", "visitor"]);

    host.converge(&format!("{OPS}{}{DEV2}{}", DEV1.replace("dev.one", "dev.one@b.example"), authentik.section()));
    assert_eq!(authentik.members(), ["dev.one@b.example", "ops.login", "visitor"]);
    let bare_again = DEV1.replace("dev.one", "dev.one, formerly: {authentik_user: dev.one@b.example}");
    host.roster(&format!("{OPS}{bare_again}{DEV2}{}", authentik.section()));
    host.apply_exiting(1).says("matches several Authentik users");
    host.roster(&format!("{OPS}{}{DEV2}{}", DEV1.replace("dev.one", "dev.one@b.example"), authentik.section()));
    authentik.state().group.as_mut().unwrap().1.insert(1);
    host.apply_exiting(1).says("dev.one@a.example has the same name before `@`");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_expired_token_is_named_and_a_user_joins_only_once_routed() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["dev.one"]);
    host.roster(&format!("{DEV1}{}", authentik.section()));

    host.sh("touch /etc/ttyd-user-map; mount --bind -o ro /etc/ttyd-user-map /etc/ttyd-user-map; mkdir -p /etc/t3-serve/dispatch.json");
    host.pu("apply").exits(1);
    assert!(authentik.members().is_empty());
    host.sh("umount /etc/ttyd-user-map; rmdir /etc/t3-serve/dispatch.json");
    authentik.state().token_expired = true;
    host.pu("apply -v").exits(1).says("the token has expired").hides("MARKER");
    authentik.state().token_expired = false;
    host.apply();
    assert_eq!(authentik.members(), ["dev.one"]);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_address_comes_from_authentik_unless_it_is_someone_elses() {
    let host = Host::cold();
    let (authentik, _vault) = (Authentik::start(&host, ["dev.one", "second98"]), Vault::start(&host));
    let ops = user("ops", ", email: second98@example.com");
    host.roster(&format!("{ops}{DEV1}{DEV2}{}{}", authentik.section(), vault::section(K8S_USERS)));

    host.apply_exiting(1).says("second98@example.com, is also that of ops");
    let entries = vault::entries(&host);
    assert_eq!((&entries["dev1"]["email"], entries.get("d2")), (&json!("dev.one@example.com"), None));
}
