use serde_json::json;

use crate::testbed::web::{self, Request, Web};
use crate::testbed::{DEV1, Host, INHERIT, REPO};

/// Starts the real Claude Code from a user's login shell, and gives the request that it sends for a prompt.
pub fn prompt(host: &Host, user: &str, variables: &str) -> Request {
    let refusal = json!({"type": "error", "error": {"type": "invalid_request_error", "message": "recorded"}});
    let recorder = Web::start(None, move |_| web::json(400, &refusal));
    let quiet = "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1";
    let run = host.run_as(
        user,
        &format!("{variables} {quiet} ANTHROPIC_BASE_URL={} timeout 170 start-claude -p hi </dev/null", recorder.url),
    );
    let requests = recorder.take_requests().into_iter().filter(|request| request.path() == "/v1/messages");
    requests.max_by_key(|request| request.body.len()).unwrap_or_else(|| panic!("no request was sent: {}", run.all()))
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn claude_code_loads_the_managed_text_the_base_and_the_users_own_skill() {
    let host = Host::cold();
    host.install("claude");
    host.converge(&format!("{DEV1}{INHERIT}{REPO}"));
    let described = |name: &str| format!("---\nname: {name}\ndescription: MARK-{name}\n---\nText.\n");
    host.write("/srv/base/skills/release-notes/SKILL.md", described("skill"));
    host.write("/srv/base/agents/more.md", described("agent"));
    host.write("/srv/base/commands/more.md", described("command"));
    host.write("/srv/base/rules/more.md", "MARK-rule\n");
    host.sh_as(
        "dev1",
        &format!("mkdir .claude/skills/own; printf -- '{}' >.claude/skills/own/SKILL.md", described("own")),
    );

    let body = prompt(&host, "dev1", "ANTHROPIC_API_KEY=dummy").body;
    for loaded in
        ["a host that several people share", "MARK-skill", "MARK-agent", "MARK-command", "MARK-rule", "MARK-own"]
    {
        assert!(body.contains(loaded), "{loaded} did not reach the request");
    }
    host.apply();
}
