use serde_json::json;

use crate::claude::prompt;
use crate::clones::serve_over_https;
use crate::store::{set, variable};
use crate::testbed::web::{self, Web};
use crate::testbed::{DEV1, Host, REPO, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn claude_code_sends_each_users_own_key_and_reaches_their_mcp_server() {
    let host = Host::cold();
    host.install("claude");
    let mcp = Web::start(None, |_| web::json(404, &json!({})));
    let dev2 = user("dev2", ", credential_refs: {claude-oauth: own}");
    host.roster(&format!("{DEV1}{dev2}credentials: {{defaults: {{anthropic: team}}, mcp_servers: {{home: {{secret: home, users: [dev1]}}}}}}\n"));
    set(&host, "team --kind anthropic", "team-key");
    set(&host, "own --kind claude-oauth --user dev2", "own-token");
    set(&host, "home --kind other", &format!("{}/first", mcp.url));
    host.apply();

    assert_eq!(prompt(&host, "dev1", "").header("x-api-key"), "team-key");
    assert_eq!(prompt(&host, "dev2", "").header("Authorization"), "Bearer own-token");
    assert!(mcp.take_requests().iter().any(|request| request.path() == "/first"));

    // By now Claude Code has rewritten ~/.claude.json, and the address still rotates.
    let theirs = host.snapshot("/home/dev1/.claude.json");
    set(&host, "home", &format!("{}/second", mcp.url));
    host.apply().hides("their own");
    assert_eq!(host.snapshot("/home/dev1/.claude.json"), theirs);
    prompt(&host, "dev1", "");
    assert!(mcp.take_requests().iter().any(|request| request.path() == "/second"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_awkward_value_arrives_intact_everywhere_and_runs_nothing() {
    let host = Host::booted();
    host.install("t3");
    let value = " it's \"$(touch /tmp/ran)\" `touch /tmp/ran` $HOME \\ !x é\n'; touch /tmp/ran\n";
    let extras = "variables: {PLAIN: {value: '$(touch /tmp/ran)'}}, files: {code/.beads/credential-key: {secret: odd}}";
    host.roster(&format!("{DEV1}{REPO}credentials: {{defaults: {{openai: odd}}, {extras}}}\n"));
    set(&host, "odd --kind openai", value);
    host.apply();

    for shell in ["sh", "bash", "zsh"] {
        assert_eq!(
            host.run(&format!("runuser -l dev1 -s /bin/{shell} -c 'printenv OPENAI_API_KEY PLAIN'")).stdout,
            format!("{value}\n$(touch /tmp/ran)\n")
        );
    }
    assert_eq!(host.server(3773)["env"]["OPENAI_API_KEY"], value);
    assert_eq!(
        host.run("cat /home/dev1/.codex/auth.json").json(),
        json!({"auth_mode": "apikey", "OPENAI_API_KEY": value})
    );
    assert_eq!(host.read("/home/dev1/code/.beads/credential-key"), value);
    let modes = "git -C code status --porcelain; stat -c '%a %U' .codex/auth.json .config/workstation/env code/.beads/* | uniq; ls /tmp/ran 2>/dev/null || true";
    assert_eq!(host.sh_as("dev1", modes), "600 dev1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_github_token_opens_git_over_https_from_the_first_clone_on_and_goes_nowhere_else() {
    let host = Host::cold();
    serve_over_https(&host, "git-token").trust_on(&host);
    host.roster(&format!(
        "{DEV1}repo: {{url: 'https://127.0.0.1:8443/infra.git'}}\ncredentials: {{defaults: {{github: bot}}}}\n"
    ));
    set(&host, "bot --kind github", "git-token");
    host.apply();

    host.sh("runuser -u dev1 -- git -C /home/dev1/code push -q origin HEAD:refs/heads/new");
    host.run_as(
        "dev1",
        "printf 'protocol=https\\nhost=elsewhere.example\\n' | GIT_TERMINAL_PROMPT=0 git credential fill",
    )
    .exits(128)
    .hides("git-token");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_default_never_overrides_their_own_login_and_an_edited_file_is_never_overwritten() {
    let host = Host::cold();
    host.roster(&format!(
        "{DEV1}credentials: {{defaults: {{anthropic: a, openai: o, gemini: g}}, files: {{.netrc: {{secret: g}}}}}}\n"
    ));
    for arguments in ["a --kind anthropic", "o --kind openai", "g --kind gemini"] {
        set(&host, arguments, "default");
    }
    host.apply();
    host.run_as("dev1", "provision-users auth status").says("claude    anthropic      default: a");

    host.sh_as(
        "dev1",
        r#"mkdir .claude; echo '{"claudeAiOauth": {"expiresAt": 1900000000000}}' >.claude/.credentials.json
           echo '{"OPENAI_API_KEY": "mine"}' >.codex/auth.json; echo mine | provision-users auth login google; echo mine >.netrc"#,
    );
    assert_eq!(
        ["ANTHROPIC_API_KEY", "GEMINI_API_KEY", "GOOGLE_API_KEY"].map(|name| variable(&host, "dev1", name)),
        ["unset", "unset", "mine"]
    );
    set(&host, "g", "rotated");
    host.apply().says("~/.netrc is their own");
    assert_eq!(
        host.sh("cd /home/dev1; cat .netrc .codex/auth.json; grep -c export .config/workstation/env || true"),
        "mine\n{\"OPENAI_API_KEY\": \"mine\"}\n0"
    );
    let claude = &host.run_as("dev1", "provision-users auth status --json").json()["providers"][0];
    assert_eq!((&claude["source"], &claude["expires"]), (&json!("tool"), &json!("2030-03-17T17:46:40Z")));

    host.sh_as("dev1", "provision-users auth revoke claude; provision-users auth revoke gemini");
    host.apply();
    assert_eq!(
        ["ANTHROPIC_API_KEY", "GEMINI_API_KEY"].map(|name| variable(&host, "dev1", name)),
        ["default", "rotated"]
    );
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_mcp_server_can_be_on_the_users_own_port_and_what_the_roster_drops_is_withdrawn() {
    let host = Host::cold();
    let services = "services: {playwright-mcp: {ports: 8931-8999, template: /srv/playwright-mcp@.service}}\n";
    host.sh("install -m 644 /checkout/systemd/playwright-mcp@.service /srv; useradd -m old; install -o old /dev/null /home/old/.claude.json");
    let users = format!("{DEV1}{}{services}", user("old", ""));
    let run = host.converge(&format!(
        "{users}credentials: {{mcp_servers: {{browser: {{service: playwright-mcp}}}}, files: {{a/b: {{value: c}}}}}}\n"
    ));

    run.says("~/.claude.json is their own, and lacks the MCP server browser");
    assert_eq!(variable(&host, "old", "WORKSTATION_MCP_BROWSER"), "http://127.0.0.1:8932/mcp");
    host.converge(&format!("{users}credentials: {{}}\n"));
    assert_eq!(host.sh("find /home -name b -o -name .claude.json"), "/home/old/.claude.json");
}
