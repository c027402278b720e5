//! From a bare Debian and the package to working tools: by cloud-init, and by the tutorial.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::archives::RESTORE;
use crate::offboard::NO_GRACE;
use crate::packaging::build;
use crate::testbed::recorder::Recorder;
use crate::testbed::tls::Tls;
use crate::testbed::visitor::{ORIGIN, Visitor};
use crate::testbed::web::{self, Web};
use crate::testbed::{Host, OPS, part};

/// A disk that outlasts a boot, with the package in /opt, and the servers from which `setup` downloads.
struct Machine {
    folder: TempDir,
    _servers: [Web; 2],
}

impl Machine {
    fn new(image: &str) -> Self {
        let folder = tempfile::tempdir_in(part("")).unwrap();
        let (registry, tls) = (registry(folder.path()), Tls::also_for(&["github.com"]));
        let releases = Web::start_on("127.0.0.2:443", Some(&tls), |request| match request.path() {
            "/tsl0922/ttyd/releases/download/1.7.7/ttyd.x86_64" => (200, std::fs::read(part("ttyd/ttyd")).unwrap()),
            _ => (404, Vec::new()),
        });
        let script = format!(
            "cp -a {} root; mv $($CHECKOUT/packaging/build-deb . $BINARY) root/opt/provision-users.deb
             echo registry={} >root/root/.npmrc; echo '127.0.0.2 github.com' >>root/etc/hosts
             install -D -m 644 {ca} root/usr/local/share/ca-certificates/testbed.crt
             [ ! -d root/etc/ssl/certs ] || cat {ca} >>root/etc/ssl/certs/ca-certificates.crt",
            part(image).display(),
            registry.url,
            ca = tls.path("ca.pem").display()
        );
        build(folder.path(), &script);
        Self { folder, _servers: [registry, releases] }
    }

    fn boot(&self) -> Host {
        let arguments = ["--suppress-sync=yes", "--capability=CAP_NET_ADMIN", "--boot"].map(String::from);
        let host = Host::launch(&self.folder.path().join("root"), &arguments);
        host.await_boot();
        host
    }
}

/// An npm registry of the real packages. Only t3 is a stand-in, which depends on the real node-pty as t3 does.
fn registry(folder: &Path) -> Web {
    let tools: Value = serde_yaml::from_str(include_str!("../../manifests/tools.yaml")).unwrap();
    let t3 = json!({"name": "t3", "version": tools["t3"]["version"], "bin": {"t3": "run"}, "dependencies": {"node-pty": "1.1.0"}});
    build(
        folder,
        &format!(
            "mkdir package; cp $CHECKOUT/tests/testbed/t3 package/run; echo '{t3}' >package/package.json; tar -czf t3.tgz package"
        ),
    );
    let index = std::fs::read(part("npm-mirror/index.json")).unwrap();
    let mut packages: BTreeMap<String, Value> = serde_json::from_slice(&index).unwrap();
    packages.insert("t3.tgz".into(), t3);
    let stand_in = folder.join("t3.tgz");
    Web::start(None, move |request| {
        let asked = request.path()[1..].replace("%2f", "/");
        if packages.contains_key(&asked) {
            let path = if asked == "t3.tgz" { stand_in.clone() } else { part("npm-mirror").join(asked) };
            return (200, std::fs::read(path).unwrap());
        }
        let mut versions = serde_json::Map::new();
        for (tarball, about) in packages.iter().filter(|(_, about)| about["name"] == asked) {
            let mut version = about.clone();
            version["dist"] = json!({"tarball": format!("http://{}/{tarball}", request.header("Host"))});
            versions.insert(about["version"].as_str().unwrap().into(), version);
        }
        let status = if versions.is_empty() { 404 } else { 200 };
        web::json(status, &json!({"name": asked, "dist-tags": {}, "versions": versions}))
    })
}

fn assert_the_pinned_tools_run(host: &Host) {
    let tools: Value = serde_yaml::from_str(include_str!("../../manifests/tools.yaml")).unwrap();
    for name in ["claude", "codex", "gemini", "node", "npm", "playwright-mcp"] {
        host.run_as("dev1", &format!("{name} --version")).exits(0).says(tools[name]["version"].as_str().unwrap());
    }
    assert_eq!(host.pu("status --json").exits(0).json()["tools_differing"], json!([]));
}

fn assert_node_pty_spawns_a_terminal(host: &Host) {
    let spawn =
        "require('node-pty').spawn('sh', ['-c', 'tty; read _']).onData(text => { console.log(text); process.exit() })";
    host.run_as("dev1", &format!("cd /usr/local/lib/node_modules/t3; node -e \"{spawn}\"")).exits(0).says("/dev/pts/");
}

fn assert_the_playwright_example_browses(host: &Host) {
    host.write("/srv/site/index.html", "<script>document.title = 'six times seven is ' + 6 * 7</script>");
    host.sh(
        "systemd-run python3 -m http.server --bind 127.0.0.1 --directory /srv/site 8000
         cp /checkout/systemd/playwright-mcp@.service /etc/provision-users
         echo 'services: {playwright-mcp: {ports: 8931-8999, template: playwright-mcp@.service, users: [dev1]}}' >>/etc/provision-users/roster.yaml",
    );
    host.apply();
    host.until("curl -s http://127.0.0.1:8931/ && curl -sf http://127.0.0.1:8000/");
    let browse = "python3 /checkout/tests/testbed/browse http://127.0.0.1:8931/mcp http://127.0.0.1:8000/";
    host.run_as("dev1", browse).exits(0).says("six times seven is 42");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_bare_host_with_the_package_and_the_user_data_gets_working_tools_and_a_second_boot_changes_nothing() {
    let machine = Machine::new("bare");
    build(
        machine.folder.path(),
        "seed=root/var/lib/cloud/seed/nocloud; mkdir -p $seed; echo 'instance-id: one' >$seed/meta-data
         cp $CHECKOUT/manifests/cloud-init/user-data.yaml $seed/user-data",
    );
    let boot = || {
        let host = machine.boot();
        let log = host.run("cloud-init status --wait --long || tail -n 40 /var/log/cloud-init-output.log");
        log.says("status: done");
        host.sh("systemctl is-active provision-users.timer; systemctl start provision-users");
        (3773..3775).for_each(|port| drop(host.server(port)));
        host.pu("doctor").exits(0).hides("warning");
        host.run_as("dev1", "curl -s http://127.0.0.1:$(. /etc/t3-serve/ops.env; echo $T3_PORT)/").exits(7);
        Visitor::by_link(&host, "dev1").terminal().enter("unset HISTFILE; echo is$((6 * 7))").until("is42");
        host
    };
    let watched = "/etc /home /usr/local /var/lib/provision-users/ledger.json";

    let first = boot();
    assert_eq!(
        first.sh_as("ops", "sudo id -u; command -v claude git-crypt"),
        "0\n/usr/local/bin/claude\n/usr/bin/git-crypt"
    );
    assert_the_pinned_tools_run(&first);
    assert_node_pty_spawns_a_terminal(&first);
    assert_the_playwright_example_browses(&first);

    // As if an earlier Node had been pinned when t3 came.
    first.sh("cd /usr/local/lib/node_modules/t3; mv .built-for-node-* .built-for-node-20.0.0; rm -r node_modules/node-pty/build");
    first.pu("status").exits(0).says("not built for the pinned Node");
    first.pu("setup").exits(0).says("install t3").hides("install claude");
    assert_node_pty_spawns_a_terminal(&first);
    first.pu("setup").exits(0).says("No changes.");
    let before = first.contents(watched);
    // The table belongs to the test's network, which outlasts the host.
    first.sh("systemctl stop provision-users-ports; nft flush ruleset");
    drop(first);
    let second = boot();
    second.run("journalctl -b EVENT=change -o cat").hides("ports");
    assert_eq!(second.contents(watched), before);
    second.assert_converged();
}

fn follow_the_tutorial(machine: &Machine) -> Host {
    const KEY: &str = "sk-ant-api03-MARKER-team-0123456789";
    build(machine.folder.path(), "touch root/etc/cloud/cloud-init.disabled");
    let host = machine.boot();
    let blocks = include_str!("../../docs/tutorial.md").split("```sh\n").skip(1);
    let runs: Vec<_> = blocks.map(|block| host.feed(block.split("```").next().unwrap(), KEY.as_bytes())).collect();
    for run in &runs {
        run.exits(0).hides(KEY);
    }

    let (colleague, recorder) = (Visitor::stranger(&host), Recorder::start(&host));
    colleague.get(runs.last().unwrap().stdout.trim().strip_prefix(ORIGIN).unwrap()).is(303);
    host.server(3773);
    colleague.load("/").says("t3 of dev1: paired");
    let recording = recorder.during(|| {
        colleague.terminal().complete("start-claude -p hi");
        host.run("tmux -S /tmp/tmux-1000/web capture-pane -p")
    });
    assert_eq!(recording.key(), Some(KEY));
    assert!(recording.prompt().body.contains("Answer in short sentences."));
    host.assert_converged();
    host
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_tutorials_commands_lead_to_a_colleagues_first_prompt() {
    follow_the_tutorial(&Machine::new("bare"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn on_debian_13_someone_is_set_up_signs_in_is_offboarded_and_comes_back() {
    let machine = Machine::new("bare-13");
    let host = follow_the_tutorial(&machine);
    host.run("cat /etc/debian_version").says("13.");
    assert_node_pty_spawns_a_terminal(&host);
    let colleague = Visitor::by_link(&host, "dev1");
    colleague.terminal().complete("echo thesis >~/work");

    let roster = host.read("/etc/provision-users/roster.yaml");
    host.sh("systemctl stop provision-users.timer provision-users.path");
    host.converge(&format!("{OPS}{NO_GRACE}gateway: {{}}\ncredentials: {{}}\n"));
    for stage in ["cut", "revoke", "destroy --confirm dev1"] {
        host.pu(&format!("offboard dev1 --stage {stage}")).exits(0);
    }
    colleague.get("/_workstation/").is(401);
    assert_eq!(host.sh("! pgrep -u 1000; ls -A /home"), "ops");

    host.pu(RESTORE).exits(0);
    host.converge(&roster.replace("users:\n", OPS));
    Visitor::by_link(&host, "dev1").terminal().enter("cat ~/work").until("thesis");
}
