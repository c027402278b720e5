//! Workstations as pods, on a real kubelet, with only the shipped rights.

use std::process::Command;
use std::time::Instant;

use serde_json::json;

use crate::store::set;
use crate::testbed::cluster::ADMIN;
use crate::testbed::site::{NAMESPACE, Site, pod_user};
use crate::testbed::visitor::{BEHIND_PROXY, SECRET, Visitor};
use crate::testbed::web::{self, Web};
use crate::testbed::{CHECKOUT, Host, INHERIT, OPS, eventually, part, user};

const KEY: &str = "sk-ant-api03-MARKER-team-0123456789";
const TEAM_KEY: &str = "credentials: {defaults: {anthropic: team}}\n";
const FILES: &str =
    "[Service]\nUser=%i\nWorkingDirectory=~\nExecStart=/usr/bin/python3 -m http.server --bind 127.0.0.1 ${PORT}\n";

/// Writes the roster, stores the team's key, and applies.
fn converge(site: &Site, roster: &str) {
    site.host.write_secret("/etc/provision-users/gateway-secret", SECRET);
    site.host.roster(roster);
    set(&site.host, "team --kind anthropic", KEY);
    site.host.apply();
}

fn begin_work(visitor: &Visitor<'_>) {
    visitor.terminal().enter("answer=42; echo begun $answer").until("begun 42");
}

/// It fails unless their terminal has the same shell as before.
fn resume_work(visitor: &Visitor<'_>) {
    visitor.terminal().enter("echo still $answer").until("still 42");
}

/// The example repository, over git's plain HTTP.
fn serve_repository() -> Web {
    Web::start_on("127.0.0.1:8080", None, |request| {
        let read = |path: &str| std::fs::read(format!("{CHECKOUT}/example{path}"));
        match request.path() {
            "/infra.git/info/refs" => {
                (200, [read("/infra.git/refs/heads/master").unwrap().trim_ascii(), b"\trefs/heads/master\n"].concat())
            }
            path => read(path).map_or((404, Vec::new()), |content| (200, content)),
        }
    })
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn one_roster_line_gives_a_pod_whose_claude_code_sends_the_key_and_the_base_and_whose_files_outlive_it() {
    let site = Site::start(Host::web());
    let host = &site.host;
    host.write("/etc/provision-users/files@.service", FILES);
    host.write("/srv/base/rules/more.md", "MARK-rule\n");
    let more = "services: {files: {ports: 8800-8899, template: files@.service, web: true}}\n\
                repo: {url: 'http://127.0.0.1:8080/infra.git', branch: master}\ngateway: {}\n";
    let credentials = TEAM_KEY.replace("}}", "}, mcp_servers: {notes: {service: files}}}");
    converge(&site, &[&pod_user("ann", ", name: Ann One"), INHERIT, &credentials, more, &site.sections("")].concat());
    assert!(!host.holds("getent passwd ann || test -e /home/ann"));

    let refusal = json!({"type": "error", "error": {"type": "invalid_request_error", "message": "recorded"}});
    let start = || (Web::start(None, move |_| web::json(400, &refusal)), serve_repository());
    let (recorder, _repository) = site.node.in_network_of(NAMESPACE, "workstation-ann-0", start);
    let quiet = "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1";
    let command = format!(
        "unset HISTFILE; echo mine >~/notes; {quiet} ANTHROPIC_BASE_URL={} start-claude -p hi </dev/null",
        recorder.url
    );
    let link = host.sh("provision-users open ann");
    host.sh(&format!("cd /checkout/tests/testbed/browser; /opt/ai-tools/bin/node pod.js {link} '{command}'"));
    let prompts = recorder.take_requests().into_iter().filter(|request| request.path() == "/v1/messages");
    let prompt = prompts.max_by_key(|request| request.body.len()).unwrap();
    assert_eq!(prompt.header("x-api-key"), KEY);
    for loaded in ["a host that several people share", "MARK-rule", "release-notes"] {
        assert!(prompt.body.contains(loaded), "{loaded} did not reach the request");
    }

    site.until_in("ann", "test -e code/.git/index");
    site.run_in("ann", "cd code; git grep -l GITCRYPT; git config user.name; kubectl config view")
        .exits(0)
        .says("Ann One")
        .says("127.0.0.1:6443");
    site.run_in("ann", "touch /etc/claude-code/managed-settings.json /srv/base/CLAUDE.md /home/other")
        .exits(1)
        .hides("denied");
    let ann = Visitor::stranger(host);
    ann.get(host.sh("provision-users open ann").strip_prefix("http://127.0.0.1:3780").unwrap()).is(303);
    site.sh_in("ann", "mkdir -p _workstation/apps/files; echo served >_workstation/apps/files/it");
    ann.get("/_workstation/apps/files/it").is(200).says("served");
    ann.call("PUT", "variables/CLOUD_TOKEN", r#"{"value": "MARKER-own"}"#).is(200).says("only this pod");
    ann.call("POST", "servers/t3-serve/restart", "").is(200);
    site.until_in("ann", "grep -qz MARKER-own /proc/$(pgrep -of 't3 serve')/environ; curl -s http://127.0.0.1:3773/");
    assert!(ann.echo().echoes());
    let workstation = ann.call("GET", "workstation", "").is(200).json();
    assert_eq!(workstation["pod"], json!({"needs_restart": false, "errors": []}));
    assert_eq!(workstation["memory"]["limit_bytes"], 1 << 30);
    host.pu("status").exits(0).says("ann   power-user  pod      running");
    site.cluster.await_oidc(host);
    host.pu("doctor").says("pods-restricted").says("pods-closed, pod-running, pod-converged, servers-run");

    let before = site.listing_of_volume("ann");
    site.kubectl("delete pod workstation-ann-0").exits(0);
    ann.load("/_workstation/").is(503).says("Your pod is").says("refresh: 2");
    site.await_pod("ann");
    assert_eq!(site.sh_in("ann", "cat notes; echo $CLOUD_TOKEN; stat -c %a ."), "mine\nMARKER-own\n700");
    assert_eq!(site.listing_of_volume("ann"), before);

    // The image lacks Gemini CLI, so ann brings her own.
    let home = site.node.volume_of(NAMESPACE, "workstation-ann").join("ann");
    assert!(Command::new("cp").arg("-a").arg(part("ai-tools")).arg(home.join("tools")).status().unwrap().success());
    let listed = site.run_in("ann", "PATH=~/tools/bin:$PATH GEMINI_API_KEY=unused gemini mcp list");
    listed.says("notes: http://127.0.0.1:8800/mcp").hides("Security Warning");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_pod_reaches_no_other_pod_and_no_secret_a_power_user_reads_none_and_its_memory_is_its_own() {
    let site = Site::start(Host::web());
    let (host, people) =
        (&site.host, [pod_user("ann", ""), pod_user("bob", ", credential_refs: {openai: his}")].concat());
    host.roster(&[&people, TEAM_KEY].concat().replace(", runtime: pod", ""));
    set(host, "his --kind openai --user bob", "sk-MARKER-of-bob-0123456789");
    let sections = site.sections("").replace("1024", "256");
    converge(
        &site,
        &[&people, &user("eve", ", email: eve@example.com"), INHERIT, TEAM_KEY, BEHIND_PROXY, &sections].concat(),
    );
    let pods = ["ann", "bob"].map(|name| site.await_pod(name));
    let bob = Visitor::by_proxy(host, "bob.login");
    begin_work(&bob);
    site.until_in("bob", "curl -s http://127.0.0.1:3773/");

    let own = "for pid in $(pgrep -f '^/usr/bin/provision-users __pod'); do grep RssAnon /proc/$pid/status; done";
    let layer = site.kubectl("exec workstation-bob-0 -c layer -- grep RssAnon /proc/1/status");
    println!("our processes in an idle pod:\n{}\n{}", site.sh_in("bob", own), layer.stdout);

    let address = site.kubectl("get pod workstation-bob-0 -o 'jsonpath={.status.podIP}'").stdout;
    for port in [3773, 3780] {
        // A refusal shows that the network itself leads there.
        site.run_in("ann", &format!("curl -v -m 10 http://{address}:{port}/")).exits(7).says("refused");
    }
    let listening =
        site.sh_in("bob", "awk '$4 == \"0A\" { print substr($2, 1, index($2, \":\") - 1) }' /proc/net/tcp* | sort -u");
    assert_eq!(listening, "0100007F");
    let everything =
        site.run_in("ann", "grep -rsh MARKER /run /home /etc /tmp /var/lib/provision-users; ls /var/run/secrets /home");
    everything.says(KEY).hides("MARKER-of-bob").hides("bob").says("secrets': No such file");
    site.run_in("ann", "grep -E 'CapBnd|NoNewPrivs|Seccomp:' /proc/self/status")
        .says("\t0000000000000000\nNoNewPrivs:\t1\nSeccomp:\t2");
    assert_eq!(site.sh_in("bob", "echo $OPENAI_API_KEY"), "sk-MARKER-of-bob-0123456789");

    site.cluster.await_oidc(host);
    let as_eve = |arguments: &str| host.run_as("eve", &format!("kubectl -n {NAMESPACE} {arguments}"));
    as_eve("get pods,statefulsets,pvc,configmaps,events,controllerrevisions -o yaml")
        .says("workstation-bob-0")
        .hides("MARKER");
    for name in ["ann", "bob"] {
        as_eve(&format!("logs --all-containers workstation-{name}-0")).exits(0).hides("MARKER").hides("pairing");
    }
    for refused in [
        "get secret workstation-bob",
        "get secrets",
        "exec workstation-bob-0 -- id",
        "port-forward workstation-bob-0 3780",
    ] {
        assert!(as_eve(refused).exits(1).all().to_lowercase().contains("forbidden"), "{refused}");
    }
    let token = host.sh("jq -r .token /etc/provision-users-gateway/cluster.json");
    let as_gateway = |arguments| host.run(&format!("{ADMIN} --token {token} -n {NAMESPACE} {arguments}"));
    for refused in ["get secrets", "exec workstation-bob-0 -- id", "get pods", "-n default get pod any"] {
        as_gateway(refused).exits(1).says("Forbidden");
    }
    host.run_as("eve", "cat /etc/provision-users-gateway/cluster.json").exits(1);

    assert_ne!(site.run_in("ann", "python3 -c 'held = bytearray(b\"x\") * (600 << 20)'").code, 0);
    resume_work(&bob);
    assert_eq!(["ann", "bob"].map(|name| site.await_pod(name)), pods);
    site.kubectl("get pod workstation-bob-0 -o 'jsonpath={.status.containerStatuses[*].restartCount}'").says("0 0");

    site.kubectl("create rolebinding eve --clusterrole edit --user eve@example.com").exits(0);
    host.pu("doctor").exits(1).says("can get pods/exec in workstations");
    host.assert_converged();
}

/// With a real node's pace, which is what the two minutes are promised for.
#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_base_of_20_mb_and_a_rotation_arrive_without_a_restart_which_only_the_user_or_a_cutover_makes() {
    let site = Site::start_with(Host::web(), &["--sync-frequency=1m"]);
    let host = &site.host;
    let roster = |ann: &str, pods: &str| {
        [OPS, &pod_user("ann", ann), INHERIT, TEAM_KEY, BEHIND_PROXY, &site.sections(pods)].concat()
    };
    converge(&site, &roster("", ""));
    let (first, ann) = (site.await_pod("ann"), Visitor::by_proxy(host, "ann.login"));
    begin_work(&ann);

    host.sh("cd /srv/base; mkdir skills/large; head -c 20M /dev/urandom >skills/large/data; rm agents/reviewer.md
             echo '{\"model\": \"MARK-managed\"}' >/srv/managed-settings.json");
    set(host, "team", "rotated");
    host.roster(&roster("", ", cpus: 1.5"));
    host.apply().says("for their next pod").says("keeps the image, the limits");
    let (start, sum) = (Instant::now(), host.sh("sha256sum </srv/base/skills/large/data"));
    site.until_in(
        "ann",
        &format!("[ \"$ANTHROPIC_API_KEY $(sha256sum <.claude/skills/large/data)\" = 'rotated {sum}' ]"),
    );
    println!("the base and the key arrived after {:?}", start.elapsed());
    site.sh_in(
        "ann",
        "grep MARK-managed /etc/claude-code/managed-settings.json; [ ! -e .claude/agents/base/reviewer.md ]",
    );
    resume_work(&ann);
    assert_eq!(site.await_pod("ann"), first);

    ann.load("/_workstation/").says("An update waits for your pod");
    ann.ask("/_workstation/api/pod/restart", "-X POST -H 'Origin: https://other.example.com'").is(403);
    let mut socket = ann.echo();
    ann.call("POST", "pod/restart", "").is(200);
    socket.ends();
    let second = site.await_pod("ann");
    assert_ne!(second, first);
    site.kubectl("get pod workstation-ann-0 -o 'jsonpath={.spec.containers[0].resources.limits.cpu}'").says("1500m");
    host.apply().hides("warning: their pod");

    host.converge(&roster("", ", cpus: 1"));
    ann.terminal();
    host.pu("cutover ann --confirm ann --wait 0").exits(1).says("ann counts as busy");
    host.pu("cutover ann --confirm ann --force").exits(0).says("restart their pod").hides("keeps the image");
    assert_ne!(site.await_pod("ann"), second);

    host.converge(&roster(", parked: true", ", cpus: 1")).says("stop their pod (parked)");
    ann.load("/").is(503).says("parked");
    site.kubectl("wait --for delete pod/workstation-ann-0").exits(0);
    host.sh("rm -r /srv/base/skills/large");
    host.apply();
    assert_eq!(site.kubectl("get secrets -o name | grep -c base-").stdout, "2\n");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_pod_that_cannot_start_says_why_and_starts_once_the_roster_is_mended() {
    let site = Site::start(Host::web());
    let host = &site.host;
    let sections = site.sections("").replace("rbac: manage", "rbac: manage, login: service-account");
    let roster = [&pod_user("a_n.n", ", shell: /bin/zsh"), TEAM_KEY, BEHIND_PROXY, &sections]
        .concat()
        .replace("k8s_user: a_n.n", "k8s_user: ann");
    let ann = Visitor::by_proxy(host, "a_n.n.login");
    let until_told = |why: &str| {
        eventually(why, || ann.load("/").body.contains(why));
        ann.get("/_workstation/api/workstation").is(503).says(why);
        host.pu("status").says(why);
    };
    converge(&site, &roster.replace("1024", "9000000"));
    until_told("Insufficient memory");
    host.roster(&roster.replace("workstation:test", "workstation:absent"));
    host.pu("apply").exits(0).says("replace their pod, which has not started");
    until_told("localhost/workstation:absent");
    host.pu("doctor").exits(1).says("their pod cannot start");

    host.roster(&roster);
    host.pu("apply").exits(0);
    eventually("the page is up", || ann.get("/_workstation/").status == 200);
    let name =
        site.kubectl("get statefulsets -o 'jsonpath={.items[0].metadata.name}'").stdout.replace("workstation-", "");
    site.run_in(&name, "getent passwd $(id -un)").says("/home/a_n.n:/bin/zsh");
    let token = site.sh_in(&name, "cat .kube/token");
    host.run(&format!("{ADMIN} --token {token} auth whoami")).says("workstation-users:user-ann");
    host.assert_converged();
}
