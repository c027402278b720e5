use serde_json::{Value, json};

use crate::store::set;
use crate::testbed::recorder::{Recorder, Recording, TOOLS};
use crate::testbed::web::{self, Web};
use crate::testbed::{DEV1, DEV2, Host, INHERIT, REPO};

/// Its name for itself, its one tool and its instructions all show the path at which it was asked.
fn mcp_server() -> Web {
    Web::start(None, |request| {
        let call: Value = serde_json::from_str(&request.body).unwrap_or_default();
        let mark = format!("mark_mcp_{}", &request.path()[1..]);
        let result = match call["method"].as_str() {
            None => return (405, Vec::new()),
            Some(_) if call["id"].is_null() => return (202, Vec::new()),
            Some("initialize") => json!({
                "protocolVersion": call["params"]["protocolVersion"],
                "capabilities": {"tools": {}},
                "serverInfo": {"name": mark, "version": "1"},
                "instructions": mark,
            }),
            Some("tools/list") => {
                json!({"tools": [{"name": mark, "description": mark, "inputSchema": {"type": "object"}}]})
            }
            Some(_) => {
                let error = json!({"code": -32601, "message": "unknown"});
                return web::json(200, &json!({"jsonrpc": "2.0", "id": call["id"], "error": error}));
            }
        };
        web::json(200, &json!({"jsonrpc": "2.0", "id": call["id"], "result": result}))
    })
}

fn write_base(host: &Host, edition: &str) {
    let described =
        |name: &str| format!("---\nname: {name}-{edition}\ndescription: MARK-{name}-{edition}\n---\nText.\n");
    host.write("/srv/base/CLAUDE.md", format!("MARK-instructions-{edition}\n"));
    host.write("/srv/base/rules/more.md", format!("Ask @MARK-rule-{edition}\n"));
    host.write("/srv/base/skills/skill/SKILL.md", described("skill"));
    host.write("/srv/base/agents/agent.md", described("agent"));
    host.write("/srv/base/commands/command.md", described("command"));
}

#[track_caller]
fn assert_once(recording: &Recording, marks: &[&str], edition: &str) {
    let body = &recording.prompt().body;
    // Codex lists a skill without its description.
    let forms = |mark: &str| [format!("MARK-{mark}-{edition}"), format!("- {mark}-{edition}: (file")];
    let count = |mark: &str| forms(mark).iter().map(|form| body.matches(form).count()).sum::<usize>();
    let counts: Vec<_> = marks.iter().map(|mark| (mark, count(mark))).collect();
    assert!(counts.iter().all(|(_, count)| *count == 1), "not each once: {counts:?}");
}

/// `prompt` is what the tool shows once it takes input.
fn first_minute(tool: &str, kind: &str, prompt: &str) {
    let host = Host::cold();
    host.install(tool);
    let (recorder, mcp) = (Recorder::start(&host), mcp_server());
    let servers = format!(
        "{{own: {{secret: address}}, all: {{url: '{0}/all'}}, other: {{url: '{0}/other', users: [dev2]}}}}",
        mcp.url
    );
    host.roster(&format!(
        "{DEV1}{DEV2}{INHERIT}{REPO}credentials: {{defaults: {{{kind}: team}}, mcp_servers: {servers}}}\n"
    ));
    for edition in ["first", "second"] {
        write_base(&host, edition);
        let key = format!("key-that-is-longer-than-twenty-{edition}");
        set(&host, &format!("team --kind {kind}"), &key);
        set(&host, "address --kind other", &format!("{}/{edition}", mcp.url));
        host.apply();
        if (tool, edition) == ("codex", "second") {
            let news = r#"{"latest_version": "99.0.0", "last_checked_at": "2099-01-01T00:00:00Z"}"#;
            host.sh_as("dev1", &format!("echo '{news}' >.codex/version.json"));
        }

        let recording =
            recorder.record(&host, "dev1", &format!("/checkout/tests/testbed/terminal '{prompt}' start-{tool}"));
        recording.run.exits(0);
        assert_eq!(recording.key(), Some(&*key));
        assert_once(&recording, &["instructions", "rule", "skill", "agent"], edition);
        let body = &recording.prompt().body;
        for mark in [format!("mark_mcp_{edition}"), "mark_mcp_all".into()] {
            assert!(body.contains(&mark), "{mark} did not reach the request");
        }
        assert!(!body.contains("mark_mcp_other") && !body.contains("Import failed"));
        assert!(body.matches("MARK-command").count() <= 1);
        host.run(&format!("grep -r '{}/{edition}' /etc", mcp.url)).exits(1);
    }
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn claude_code_in_a_terminal_sends_the_key_and_the_base_also_after_a_change() {
    first_minute("claude", "anthropic", "for shortcuts");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn codex_in_a_terminal_sends_the_key_and_the_base_also_after_a_change() {
    first_minute("codex", "openai", "Ask Codex");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn gemini_in_a_terminal_sends_the_key_and_the_base_also_after_a_change() {
    first_minute("gemini", "gemini", "Type your message");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn someone_with_their_own_folders_inherits_beside_their_own_files() {
    let host = Host::cold();
    host.converge(DEV1);
    let recorder = Recorder::start(&host);
    for tool in TOOLS {
        host.install(tool);
    }
    host.sh_as(
        "dev1",
        "mkdir .claude .codex .gemini
         echo MARK-own-1 | tee .claude/CLAUDE.md .codex/AGENTS.md .gemini/GEMINI.md
         echo 'export ANTHROPIC_API_KEY=key GEMINI_API_KEY=key' >>.profile
         echo key | codex login --with-api-key",
    );
    write_base(&host, "1");
    host.sh("mv /srv/base/CLAUDE.md /srv/base/AGENTS.md");
    let before = host.snapshot("/home/dev1");
    host.converge(&format!("{DEV1}{INHERIT}"));
    assert_eq!(host.snapshot("/home/dev1"), before);

    for start in ["claude -p hi", "codex exec --skip-git-repo-check hi", "gemini --skip-trust -p hi"] {
        let recording = recorder.record(&host, "dev1", &format!("timeout 170 start-{start} </dev/null"));
        assert_once(&recording, &["own", "instructions", "rule", "skill"], "1");
    }
    let command = recorder.record(&host, "dev1", "timeout 170 start-gemini --skip-trust -p /handover </dev/null");
    assert!(command.prompt().body.contains("Say what was being done"));
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_layer_copies_only_what_is_public_and_removes_only_what_is_ours() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{INHERIT}"));
    host.sh("test ! -e /etc/codex; test ! -e /etc/gemini-cli; test ! -e /home/dev1/.gemini");
    host.install("codex");
    host.install("gemini");
    host.write("/etc/codex/config.toml", "# by hand\n");
    host.write("/etc/codex/agents/own.toml", "# by hand\n");
    host.write("/root/private.md", "MARKER");
    host.write_secret("/srv/base/rules/closed.md", "MARKER");
    host.sh("ln -s /root/private.md /srv/base/rules/link.md");

    host.apply().says("someone else made /etc/codex/config.toml").says("link.md is a link").says("closed.md is closed");
    host.run("grep -r MARKER /etc").exits(1);
    host.write("/srv/base/skills/bare/SKILL.md", "Text.\n");
    host.apply().says("only Claude Code loads these skills: bare");
    assert_eq!(host.sh("ls /etc/codex/agents"), "own.toml\nreviewer.toml");

    host.sh("mv /srv/base /srv/away");
    let before = host.snapshot("/etc/{claude-code,codex,gemini-cli}");
    host.apply_exiting(1).says("cannot open the config base");
    assert_eq!(host.snapshot("/etc/{claude-code,codex,gemini-cli}"), before);

    host.sh("mv /srv/away /srv/base; rm -r /srv/base/agents");
    host.apply();
    assert_eq!(host.sh("cat /etc/codex/config.toml; ls /etc/codex/agents"), "# by hand\nown.toml");
    host.sh("test ! -L /etc/claude-code/.claude/agents; test ! -e /etc/gemini-cli/base/agents/reviewer.md");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_launcher_keeps_the_users_own_servers_and_settings_that_it_cannot_read() {
    let host = Host::cold();
    host.install("codex");
    host.install("claude");
    host.converge(DEV1);
    let own = "# mine\n[mcp_servers.mine]\nurl = 'http://127.0.0.1:1/mine'\n";
    host.sh_as(
        "dev1",
        &format!("mkdir .codex; printf %s \"{own}\" >.codex/config.toml; echo '{{broken' >.claude.json"),
    );

    let given = "WORKSTATION_MCP_MINE=http://127.0.0.1:1/no WORKSTATION_MCP_A_B=http://127.0.0.1:1/given";
    host.sh_as("dev1", &format!("{given} start-codex --version"));
    host.run_as("dev1", "codex mcp get a-b; codex mcp get mine").exits(0).says("/given").says("/mine");
    host.sh_as("dev1", "start-codex --version");
    assert_eq!(host.read("/home/dev1/.codex/config.toml"), own);

    host.run_as("dev1", "ANTHROPIC_API_KEY=key start-claude --version").exits(0).says("not a JSON object");
    assert_eq!(host.read("/home/dev1/.claude.json"), "{broken\n");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_dangling_link_is_neither_converged_nor_readable() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{INHERIT}"));
    for link in ["skills/release-notes", "rules/base"] {
        host.sh_as("dev1", &format!("ln -sfn /gone .claude/{link}"));
        let report = host.pu("doctor --json").exits(1).says(&format!("the link /home/dev1/.claude/{link}")).json();
        let passed = |name: &str| {
            report["checks"].as_array().unwrap().iter().any(|check| check["check"] == name && check["passed"] == true)
        };
        assert!(!passed("converged") && !passed("base-readable"), "{report:#}");
    }
    host.pu("plan").exits(0).says("~/.claude/rules/base does not lead to the base");

    host.sh_as("dev1", "rm .claude/skills/release-notes .claude/rules/base");
    host.apply();
    host.pu("doctor").says("✓ base-readable").hides("through the link");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn nothing_is_copied_from_a_base_that_is_closed_or_lies_in_a_closed_folder() {
    let host = Host::cold();
    host.install("codex");
    host.converge(&format!("{DEV1}{INHERIT}"));
    host.write("/srv/base/rules/more.md", "MARKER");
    for folder in ["/srv", "/srv/base"] {
        host.sh(&format!("chgrp dev1 {folder}; chmod 750 {folder}"));
        host.apply().says("/srv/base is closed to some users");
        host.run("grep -r MARKER /etc").exits(1);
        host.sh(&format!("chmod 755 {folder}"));
    }
    host.apply();
    host.sh("grep MARKER /etc/codex/config.toml");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn links_that_an_admin_made_stay_even_if_they_lead_into_the_base_or_nowhere() {
    let host = Host::cold();
    host.install("codex");
    host.install("gemini");
    host.sh("mkdir -p /etc/codex /etc/claude-code /etc/gemini-cli; touch /srv/base/codex.toml /srv/base/ORG.md
             ln -s /srv/base/codex.toml /etc/codex/config.toml; ln -s /srv/base/ORG.md /etc/claude-code/CLAUDE.md
             ln -s /mnt/later/defaults.json /etc/gemini-cli/system-defaults.json");
    host.roster(&format!("{DEV1}{INHERIT}"));
    host.apply().says("someone else made /etc/claude-code/CLAUDE.md");
    assert_eq!(
        host.sh("readlink /etc/codex/config.toml /etc/claude-code/CLAUDE.md /etc/gemini-cli/system-defaults.json"),
        "/srv/base/codex.toml\n/srv/base/ORG.md\n/mnt/later/defaults.json"
    );
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_address_is_written_to_a_delivered_file_or_through_a_link() {
    let host = Host::cold();
    host.install("codex");
    let files = "{.codex/config.toml: {value: '# given', users: [dev1]}}";
    host.converge(&format!("{DEV1}{DEV2}credentials: {{files: {files}}}\n"));
    host.sh_as(
        "dev2",
        "mkdir dotfiles .codex; touch dotfiles/codex.toml; ln -s ../dotfiles/codex.toml .codex/config.toml",
    );
    for (user, cause) in [("dev1", "the roster delivers this file"), ("dev2", "through a link")] {
        host.run_as(user, "WORKSTATION_MCP_A=http://127.0.0.1:1/MARKER start-codex --version").exits(0).says(cause);
    }
    host.run("grep -r MARKER /home").exits(1);
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn start_codex_names_own_settings_that_clash_with_the_machines() {
    let host = Host::cold();
    host.install("codex");
    host.converge(&format!("{DEV1}{INHERIT}credentials: {{mcp_servers: {{docs: {{url: 'http://127.0.0.1:1/'}}}}}}\n"));
    for (own, cause) in [
        ("[mcp_servers.docs]\ncommand = 'true'", "`docs` has the name of one in the roster"),
        ("developer_instructions = 'mine'", "hide the instructions"),
    ] {
        host.run_as("dev1", &format!("mkdir -p .codex; echo \"{own}\" >.codex/config.toml; start-codex --version"))
            .says(cause);
    }
}
