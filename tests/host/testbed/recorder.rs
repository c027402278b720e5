//! Stands in for the AI vendors' APIs, and shows what the real tools send there.
//! The host resolves the vendors' names to loopback, since a base address in the environment changes how a tool logs in.

use serde_json::json;

use super::tls::Tls;
use super::web::{self, Reply, Request, Web};
use super::{Host, Run};

pub const TOOLS: [&str; 3] = ["claude", "codex", "gemini"];

const NAMES: [&str; 7] = [
    "api.anthropic.com",
    "api.openai.com",
    "chatgpt.com",
    "generativelanguage.googleapis.com",
    "aiplatform.googleapis.com",
    "cloudcode-pa.googleapis.com",
    "oauth2.googleapis.com",
];
const PROFILE: &str = "export NODE_EXTRA_CA_CERTS=/etc/recorder-ca.pem CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1\n";

/// It takes port 443, so a test has one.
pub struct Recorder(Web);

/// One start of a tool.
pub struct Recording {
    pub run: Run,
    pub requests: Vec<Request>,
}

impl Recorder {
    pub fn start(host: &Host) -> Self {
        let tls = Tls::also_for(&NAMES);
        tls.trust_on(host);
        host.write("/etc/recorder-ca.pem", tls.read("ca.pem"));
        host.write("/etc/profile.d/recorder.sh", PROFILE);
        host.sh(&format!("echo '127.0.0.1 localhost {}' >>/etc/hosts", NAMES.join(" ")));
        Self(Web::start_on("127.0.0.1:443", Some(&tls), refuse))
    }

    /// Has one of [`TOOLS`] send one prompt, without a terminal, from a user's login shell.
    pub fn ask(&self, host: &Host, user: &str, tool: &str) -> Recording {
        let arguments = match tool {
            "codex" => "exec --skip-git-repo-check hi",
            "gemini" => "--skip-trust -p hi",
            _ => "-p hi",
        };
        self.record(host, user, &format!("timeout 170 {tool} {arguments} </dev/null"))
    }

    /// Runs any script in a user's login shell.
    pub fn record(&self, host: &Host, user: &str, script: &str) -> Recording {
        self.during(|| host.run_as(user, script))
    }

    pub fn during(&self, work: impl FnOnce() -> Run) -> Recording {
        self.0.take_requests();
        let run = work();
        Recording { run, requests: self.0.take_requests() }
    }
}

impl Recording {
    /// The request that carries the prompt. A tool that is not logged in sends none.
    pub fn find_prompt(&self) -> Option<&Request> {
        self.requests.iter().filter(|request| is_prompt(request)).max_by_key(|request| request.body.len())
    }

    #[track_caller]
    pub fn prompt(&self) -> &Request {
        let targets: Vec<&str> = self.requests.iter().map(Request::path).collect();
        self.find_prompt().unwrap_or_else(|| panic!("no prompt among {targets:?}, after:\n{}", self.run.all()))
    }

    /// The key or token that came with the prompt.
    pub fn key(&self) -> Option<&str> {
        let prompt = self.find_prompt()?;
        let values = ["authorization", "x-api-key", "x-goog-api-key"].map(|name| prompt.header(name));
        values.into_iter().find(|value| !value.is_empty()).map(|value| value.trim_start_matches("Bearer "))
    }
}

fn is_prompt(request: &Request) -> bool {
    let ends = ["/v1/messages", "/responses", ":streamGenerateContent"];
    request.method == "POST" && ends.iter().any(|end| request.path().ends_with(end))
}

/// No tool tries again after a 400. After a 426, Codex gives up its WebSocket for plain requests.
fn refuse(request: &Request) -> Reply {
    let status = if request.header("upgrade").is_empty() { 400 } else { 426 };
    let error = json!({"type": "invalid_request_error", "code": status, "message": "recorded"});
    web::json(status, &json!({"type": "error", "error": error}))
}
