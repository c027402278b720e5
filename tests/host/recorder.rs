use crate::testbed::recorder::{Recorder, TOOLS};
use crate::testbed::{DEV1, Host};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_recorder_sees_the_key_that_each_tool_sends() {
    let host = Host::cold();
    for tool in TOOLS {
        host.install(tool);
    }
    host.converge(DEV1);
    let recorder = Recorder::start(&host);
    host.sh_as(
        "dev1",
        "echo 'export ANTHROPIC_API_KEY=key-claude GEMINI_API_KEY=key-gemini' >>.profile
         echo key-codex | codex login --with-api-key",
    );

    for tool in TOOLS {
        let recording = recorder.ask(&host, "dev1", tool);
        assert!(recording.prompt().body.contains("hi"));
        assert_eq!(recording.key(), Some(&*format!("key-{tool}")));
    }
    host.assert_converged();
}
