use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::testbed::authentik::{Authentik, Gate};
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{CHECKOUT, DEV1, DEV2, Host, OPS, part, user};

type Fault = fn(&mut Gate);

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_stand_ins_replies_parse_with_the_official_models() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["dev.one"]);
    host.converge(&format!("{DEV1}{}", authentik.section()));
    authentik.state().sessions.insert(1, 1);
    authentik.state().refresh_tokens.insert(1, 1);
    authentik.state().is_superuser = true;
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
        ["SessionUser", ask("core/users/me/")],
        ["Application", ask("core/applications/t3/")],
        ["PaginatedPolicyBindingList", ask("policies/bindings/")],
        ["ExpressionPolicy", ask("policies/expression/5a1f0c1e-7d2b-4c57-9d0a-3a4f6b8c9e01/")],
        ["ProxyProvider", ask("providers/proxy/1/")],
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
        11,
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

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn what_the_token_cannot_see_is_said_to_remain() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["dev.one", "stays.login"]);
    host.converge(&format!("{DEV1}{}{}", user("stays", ""), authentik.section()));
    host.roster(&(user("stays", "") + &authentik.section()));
    host.pu("offboard dev1 --stage cut").exits(0);
    authentik.state().sessions.extend([(1, 1), (2, 2)]);
    authentik.state().refresh_tokens.insert(1, 1);
    let revoke = || host.pu("offboard dev1 --stage revoke --end-sessions");
    let (sessions, tokens) = ("any Authentik sessions of dev.one", "any Authentik refresh tokens of dev.one");

    authentik.state().lacks = vec!["view_authenticatedsession"];
    revoke().exits(0).says(sessions).says(tokens).says("deactivate the user");
    authentik.state().lacks.clear();
    revoke().exits(0).hides(sessions).says(tokens);
    assert_eq!(authentik.state().sessions, [(2, 2)].into());
    revoke().exits(0).hides(sessions);

    authentik.state().is_superuser = true;
    revoke().exits(0).hides(tokens);
    assert!(authentik.state().refresh_tokens.is_empty());
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn doctor_finds_each_way_around_the_gate_and_does_not_pass_what_it_cannot_see() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["dev.one"]);
    host.converge(&format!("{DEV1}{}", authentik.section()));
    authentik.state().gate.bindings.push(Gate::binding("office-hours"));
    host.pu("doctor").says("gate-closed").says("must also pass each other binding");

    let faults: [(Fault, &str); 6] = [
        (|gate| gate.bindings.clear(), "is not guarded"),
        (|gate| gate.bindings[0]["enabled"] = json!(false), "is not guarded"),
        (|gate| gate.bindings[0]["failure_result"] = json!(true), "admits everyone when that fails"),
        (
            |gate| {
                *gate = Gate {
                    engine_mode: "any",
                    bindings: ["workstation-members-only", "staff"].map(Gate::binding).into(),
                    ..Gate::default()
                }
            },
            "any one of its bindings",
        ),
        (
            |gate| gate.expression = "return ak_is_group_member(request.user, name=\"T3 Users\")".into(),
            "direct members",
        ),
        (|gate| gate.proxy_mode = "forward_domain", "at domain level"),
    ];
    for (plant, words) in faults {
        authentik.state().gate = Gate::default();
        plant(&mut authentik.state().gate);
        host.pu("doctor").exits(1).says(words).hides("gate-closed");
    }
    authentik.state().gate = Gate::default();
    authentik.state().lacks = vec!["view_policybinding"];
    host.pu("doctor").exits(1).says("answered 403").hides("gate-closed");
}
