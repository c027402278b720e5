use std::path::Path;

use super::*;
use crate::model::Tier;

const DEV1: &str = "  dev1: {authentik_user: dev.one, k8s_user: dev1, tier: power-user}\n";

pub fn roster(text: &str) -> Roster {
    parse(text, Path::new("roster.yaml"), Path::new("/etc/pu")).unwrap()
}

fn errors(text: &str) -> Vec<String> {
    let problems = parse::<Roster>(text, Path::new("roster.yaml"), Path::new("/etc/pu")).unwrap_err();
    assert!(!problems.is_empty(), "refused without a word");
    problems.into_iter().map(|problem| format!("{} => {}", problem.cause, problem.remedy)).collect()
}

#[track_caller]
fn refused(text: &str, line: usize, message: &str) {
    let errors = errors(text);
    let expected = |error: &String| error.starts_with(&format!("roster.yaml:{line}: ")) && error.contains(message);
    assert!(errors.iter().any(expected), "{errors:#?}");
}

#[test]
fn every_error_comes_in_one_go_with_its_line_and_remedy() {
    let text = "\
users:
  Dev1: {authentik_user: a, k8s_user: a, tier: admin}
  dev2:
    authentik_user: a@example.com
    k8s_user: b
    tier: poweruser
    sshkeys: []
  dev3: {authentik_user: c, tier: admin, tier: admin}
repo: {url: 'https://git.example.com/infra.git', parallel: 0}
inherits: {}
";
    assert_eq!(
        errors(text),
        [
            "roster.yaml:2: `Dev1` is not an account name => use up to 32 lower-case letters, digits, `_`, `.` and `-`, starting with a letter or `_`",
            "roster.yaml:4: `dev2` has the same authentik_user, `a`, as `Dev1` on line 2 => give each person their own",
            "roster.yaml:6: `poweruser` is not one of the choices => did you mean `power-user`?",
            "roster.yaml:7: unknown key `sshkeys` => did you mean `ssh_keys`?",
            "roster.yaml:8: the key `tier` is repeated; it is also on line 8 => keep one of them",
            "roster.yaml:8: the key `k8s_user` is missing => add it",
            "roster.yaml:9: `0` is not a whole number from 1 to 64 => write one in plain digits, without a leading zero",
            "roster.yaml:10: unknown key `inherits` => did you mean `inherit`?",
        ]
    );
}

#[test]
fn an_empty_or_unparsable_roster_is_refused() {
    refused("", 1, "empty");
    refused("# nobody yet\n", 1, "empty");
    refused("users:\n", 1, "found nothing");
    refused(
        "users:\n  a:\n    tier: admin\n    uid:\u{a0}2000\n    shell: /bin/sh\n",
        5,
        "line 4 holds a no-break space",
    );
    refused("users:\n  dev1: {tier: admin\n", 3, "not YAML");
    refused(&format!("users:\n{DEV1}\0\0\0"), 3, "NUL");
    refused(&format!("users:\n{DEV1}---\nusers: {{}}\n"), 4, "second document");
}

#[test]
fn names_that_yaml_would_retype_are_kept_as_typed() {
    let roster = roster(
        "users:\n  no: {authentik_user: 007, k8s_user: 1e3, tier: admin}\n  null: {authentik_user: true, k8s_user: 0x10, tier: admin}\n",
    );
    assert_eq!((&*roster.users["no"].authentik_user, &*roster.users["no"].k8s_user), ("007", "1e3"));
    assert_eq!((&*roster.users["null"].authentik_user, &*roster.users["null"].k8s_user), ("true", "0x10"));
}

#[test]
fn names_that_cannot_be_accounts_or_routes_are_refused_with_their_line() {
    for key in ["007", "Dev1", "a b", "-x"] {
        refused(
            &format!("users:\n{DEV1}  {key}: {{authentik_user: x, k8s_user: x, tier: admin}}\n"),
            3,
            "not an account name",
        );
    }
    for login in ["a=root", "\"a\\nb\""] {
        refused(
            &format!("users:\n{DEV1}  x: {{authentik_user: {login}, k8s_user: x, tier: admin}}\n"),
            3,
            "Authentik username",
        );
    }
}

#[test]
fn system_accounts_and_powerful_groups_are_refused() {
    for name in ["root", "www-data", "docker", "code-shared"] {
        refused(&format!("users:\n  {name}: {{authentik_user: x, k8s_user: x, tier: power-user}}\n"), 2, "power");
    }
}

#[test]
fn two_users_cannot_share_a_name_or_a_uid() {
    let first = "users:\n  a: {authentik_user: a@one.example, k8s_user: a, uid: 2000, tier: admin}\n";
    refused(
        &format!("{first}  b: {{authentik_user: A@two.example, k8s_user: b, tier: admin}}"),
        3,
        "same authentik_user",
    );
    refused(&format!("{first}  b: {{authentik_user: b, k8s_user: a, tier: admin}}"), 3, "same k8s_user");
    refused(&format!("{first}  b: {{authentik_user: b, k8s_user: b, uid: 2000, tier: admin}}"), 3, "same uid");
}

#[test]
fn anchors_and_merge_keys_work_and_a_written_key_wins() {
    let roster = roster(
        "x-dev: &dev {tier: Power-User, parked: yes}\nusers:\n  a: {<<: *dev, authentik_user: a, k8s_user: a}\n  b: {tier: admin, <<: [*dev], authentik_user: b, k8s_user: b}\n",
    );
    assert_eq!((roster.users["a"].tier, roster.users["b"].tier), (Tier::PowerUser, Tier::Admin));
    assert!(roster.users["b"].parked);
}

#[test]
fn a_closing_bracket_may_stand_at_its_keys_indentation() {
    let roster = roster(
        "users: {\n  a: {authentik_user: a, k8s_user: a, tier: admin}\n}\ntiers:\n  admin:\n    groups: [\n      adm,\n    ]\n",
    );
    assert_eq!((roster.users.len(), roster.groups_of(Tier::Admin).len()), (1, 1));
}

#[test]
fn twenty_thousand_users_fit_and_a_file_over_16_mb_is_refused() {
    let users: Vec<_> =
        (0..20_000).map(|n| format!("  u{n}: {{authentik_user: l{n}, k8s_user: k{n}, tier: admin}}\n")).collect();
    assert_eq!(roster(&format!("users:\n{}", users.concat())).users.len(), 20_000);

    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((16 << 20) + 1).unwrap();
    assert!(read(file.path()).unwrap_err()[0].cause.contains("larger than the limit of 16 MB"));
}

#[test]
fn the_shipped_schema_is_the_one_that_the_types_give() {
    let shipped: serde_json::Value = serde_json::from_str(include_str!("../../manifests/roster.schema.json")).unwrap();
    assert!(shipped == *schema().as_value(), "run: cargo run -- schema >manifests/roster.schema.json");
}

#[test]
fn the_manual_names_every_key() {
    fn keys(schema: &serde_json::Value) -> Vec<String> {
        let own = schema["properties"].as_object().into_iter().flatten();
        let below = schema.get("additionalProperties").map(keys).unwrap_or_default();
        own.flat_map(|(key, inner)| [vec![key.clone()], keys(inner)].concat()).chain(below).collect()
    }
    let manual = include_str!("../../docs/roster.md");
    let is_named = |key: &String| {
        [format!("`{key}`"), format!(".{key}`"), format!("`{key}.")].iter().any(|form| manual.contains(form))
    };
    assert_eq!(keys(schema().as_value()).into_iter().filter(|key| !is_named(key)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn nesting_and_alias_expansion_are_bounded() {
    refused(&format!("users: {}{}", "[".repeat(100), "]".repeat(100)), 1, "nest");
    refused(&format!("[{}", "a,".repeat(500_000)), 1, "one pair of brackets");
    let level = |n: usize| format!("x-{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(", "));
    refused(&format!("x-0: &a0 lol\n{}", (1..12).map(level).collect::<String>()), 7, "aliases");
}

#[test]
fn relative_paths_start_at_the_rosters_folder() {
    let roster = roster(&format!("users:\n{DEV1}inherit: {{base: ./base/, managed_settings: /etc/m.json}}\n"));
    assert_eq!(roster.base().unwrap().to_str(), Some("/etc/pu/base"));
    assert_eq!(roster.managed_settings(), Some(Path::new("/etc/m.json")));
}

#[test]
fn fields_that_contradict_each_other_are_refused() {
    let user = |rest: &str| format!("users:\n  a: {{authentik_user: a, k8s_user: a, {rest}}}\n");
    refused(&user("tier: namespace-owner"), 2, "owns no namespace");
    refused(&user("tier: namespace-owner, namespaces: [kube-system]"), 2, "owns the cluster");
    refused(&user("tier: admin, namespaces: [books]"), 2, "only a namespace-owner");
    refused(&user("tier: power-user, repos: [app]"), 2, "workspace");
    refused(&user("tier: admin, uid: 65534"), 2, "system");
    refused(&user("tier: admin, hosts: "), 2, "found nothing");
    refused(
        &format!("users:\n{DEV1}credentials:\n  variables:\n    A:\n      secret: a\n      users:\n"),
        7,
        "found nothing",
    );
    refused(&format!("users:\n{DEV1}services:\n  a: {{ports: 5000-5010}}\n  b: {{ports: 5010-5020}}\n"), 5, "overlap");
}

#[test]
fn hosts_match_by_whole_name_or_first_label() {
    let roster = roster("users:\n  a: {authentik_user: a, k8s_user: a, tier: admin, hosts: [one, two.example.com]}\n");
    for (host, on) in
        [("one.example.com", true), ("TWO.example.com", true), ("two.example.org", false), ("three", false)]
    {
        assert_eq!(roster.users["a"].is_on(&super::ThisHost::named(host.into())), on, "{host}");
    }
}

const IN_A_POD: &str = "users:
  dev1: {authentik_user: dev.one, k8s_user: dev1, tier: power-user, runtime: pod}
kubernetes: {kubeconfig: kubeconfig, oidc: {issuer: 'https://sso.example.com/', client_id: k8s}}
pods: {image: 'registry.example.com/workstation:1'}
";

#[test]
fn what_a_pod_cannot_have_is_refused() {
    let with = |more: &str| format!("{IN_A_POD}{more}\n");
    refused(&with("repo: {url: /srv/infra.git}"), 2, "`repo.url` is a path on this host");
    refused(&with("repo: {url: 'https://git.example.com/a.git', push_url: /srv/a.git}"), 2, "`repo.push_url`");
    refused(&with("services: {mcp: {ports: 9000-9099}}"), 2, "`mcp` has no `template`");
    refused(&with("inherit: {base: /home/dev1/base}"), 2, "the config base lies in the home");
    let key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl";
    refused(&IN_A_POD.replace("pod}", &format!("pod, ssh_keys: ['{key}']}}")), 2, "runs no sshd");
    refused(&IN_A_POD.replace("pods:", "x-pods:"), 2, "add a `pods` section");
    refused(&IN_A_POD.replace("kubeconfig: kubeconfig", "server: 'https://k8s.example.com'"), 4, "needs an identity");
    refused(&IN_A_POD.replace(":1'", ":1', namespace: kube-system"), 4, "in use for other things");
    refused(&IN_A_POD.replace(":1'", ":1', cpus: 0.05"), 4, "not a number of cores");
    let owner = "tier: namespace-owner, namespaces: [workstations]}";
    refused(&IN_A_POD.replace("tier: power-user, runtime: pod}", owner), 2, "can enter every pod");
}

#[test]
fn a_pods_excerpt_is_a_roster_of_its_user_alone_in_which_text_stays_text() {
    let other = "users:\n  other: {authentik_user: login2, k8s_user: d2, tier: admin, credential_refs: {openai: hers}}";
    let more = r#"
repo: {url: 'git@git.example.com:ops/infra.git'}
vault: {address: 'https://vault.example.com', token_file: token, namespace: team/}
services: {jupyter: {ports: 3780-3790, template: j.service}, hers: {users: [other]}}
credentials:
  defaults: {anthropic: 'vault:secret/team#key'}
  variables: {ODD: {value: "null \" \\ \u00e9\n: #"}, NO: {value: 'null'}, HERS: {secret: hers, users: [other]}}
  files: {.netrc: {secret: netrc}}
  mcp_servers: {notes: {service: jupyter}}
"#;
    let whole = roster(&(IN_A_POD.replace("users:", other).replace("pod}", "pod, name: 'Dé \"One\"'}") + more));
    let (name, user) = whole.users.get_key_value("dev1").unwrap();
    let text = whole.excerpt(name, user, None).to_string();
    assert!(!["other", "login2", "hers"].iter().any(|hers| text.contains(hers)), "{text}");
    let excerpt = roster(&text);
    assert_eq!(excerpt.users[name].name, user.name);
    assert_eq!(excerpt.ports_in_pod(name), whole.ports_in_pod(name));
    assert_eq!(whole.ports_in_pod(name)["jupyter"].0, 3781);
    let value = |roster: &Roster, key| roster.credentials.as_ref().unwrap().variables[key].value.clone().unwrap().0;
    assert!(["ODD", "NO"].into_iter().all(|key| value(&excerpt, key) == value(&whole, key)));
}
