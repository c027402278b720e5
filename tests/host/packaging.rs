use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::testbed::web::{self, Web};
use crate::testbed::{CHECKOUT, Host, part};

/// Runs a build step on the machine itself. It writes only to `folder` and to build caches.
fn build(folder: &Path, script: &str) {
    crate::testbed::isolate();
    let mut command = Command::new("bash");
    command
        .args(["-ec", script])
        .current_dir(folder)
        .env("CHECKOUT", CHECKOUT)
        .env("BINARY", env!("CARGO_BIN_EXE_provision-users"));
    let output = command.env("CARGO", env!("CARGO")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Installs the program in a host that cannot see the checkout, and runs the main job there.
fn init_and_rehearse(folder: &Path, install: &str) -> Host {
    let arguments = ["--volatile=overlay".into(), format!("--bind-ro={}:/built", folder.display()), "--boot".into()];
    let host = Host::launch(&part("image"), &arguments);
    host.await_boot();
    host.sh(&format!("umount /checkout; {install}; provision-users init"));
    let run = host.pu("rehearse");
    run.exits(0)
        .says("example1  uid=")
        .says("~/.claude/rules/base ->")
        .says("~/code  a clone on master")
        .says("== Second pass\n\nNo changes");
    host.pu("init").exits(1).says("exists");
    host.run("cd /etc/provision-users; : >packages.txt; : >tools.yaml; provision-users setup")
        .exits(0)
        .says("the timer is left off");
    host.sh("sed -i s/example.one/first/g\\;s/example.two/second/g /etc/provision-users/roster.yaml");
    host
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_package_runs_the_main_job_and_its_removal_leaves_accounts_and_data() {
    let folder = tempfile::tempdir().unwrap();
    build(folder.path(), "$CHECKOUT/packaging/build-deb . $BINARY");
    let host = init_and_rehearse(folder.path(), "dpkg -i /built/*.deb");
    host.run("zcat /usr/share/man/man1/provision-users-offboard.1.gz; bash -n /usr/share/bash-completion/completions/provision-users").exits(0).says("destroy");
    host.run("systemctl is-active provision-users-watch.timer").exits(3);
    host.pu("setup").exits(0);
    host.apply();
    host.until("systemctl is-active provision-users.timer && ! systemctl list-jobs | grep provision-users");

    // An upgrade from a release without the watch finds only the timer running.
    host.sh("systemctl is-active provision-users-watch.timer; systemctl stop provision-users-watch.timer");
    host.sh("dpkg -i /built/*.deb");
    host.until("systemctl is-active provision-users-watch.timer");

    let kept = "/home /etc/passwd /etc/t3-serve /etc/provision-users /var/lib/provision-users/ledger.json";
    let before = host.contents(kept);
    host.sh("dpkg --purge provision-users");
    assert_eq!(host.contents(kept), before);
    host.run("systemctl is-active provision-users.timer").exits(3);
    host.run("systemctl is-active provision-users-watch.timer").exits(3);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn cargo_install_from_git_gives_a_program_that_needs_nothing_from_the_checkout() {
    let folder = part("").join("cargo-install");
    std::fs::create_dir_all(&folder).unwrap();
    // Fixed dates give the same sources the same commit, so that cargo has nothing to build again.
    build(
        &folder,
        "rm -rf source; mkdir source; (cd $CHECKOUT; git ls-files -coz --exclude-standard | tar --null -T- --ignore-failed-read -c) | tar -x --no-same-owner -C source
         export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com,DATE=2026-01-01T00:00:00Z}
         git -C source init -q; git -C source add -A; git -C source commit -q --no-gpg-sign -m source
         # There is no network here. Offline, cargo reads no repository, so a first call that finds nothing fetches it.
         $CARGO install --git file://$PWD/source --root root no-such-package || true
         $CARGO install --offline --quiet --force --locked --debug --git file://$PWD/source --root root --target-dir target",
    );
    let host = init_and_rehearse(&folder.join("root"), "install /built/bin/provision-users /usr/local/sbin");
    host.sh("mv /usr/local/sbin/provision-users /root; mv /etc/provision-users /srv/ws; /root/provision-users setup --roster /srv/ws/roster.yaml");
    host.sh("systemctl start provision-users; id example1");
    host.assert_converged();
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
    let folder = tempfile::tempdir_in(part("")).unwrap();
    let registry = registry(folder.path());
    build(
        folder.path(),
        &format!(
            "cp -a {} root; mv $($CHECKOUT/packaging/build-deb . $BINARY) root/opt/provision-users.deb
             seed=root/var/lib/cloud/seed/nocloud; mkdir -p $seed; echo 'instance-id: one' >$seed/meta-data
             cp $CHECKOUT/manifests/cloud-init/user-data.yaml $seed/user-data; echo registry={} >root/root/.npmrc",
            part("bare").display(),
            registry.url
        ),
    );
    let boot = || {
        let host = Host::launch(&folder.path().join("root"), &["--suppress-sync=yes".into(), "--boot".into()]);
        host.await_boot();
        let log = host.run("cloud-init status --wait --long || tail -n 40 /var/log/cloud-init-output.log");
        log.says("status: done");
        host.sh("systemctl is-active provision-users.timer; systemctl start provision-users");
        (3773..3775).for_each(|port| drop(host.server(port)));
        host.pu("doctor").exits(0).hides("warning");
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
    drop(first);
    let second = boot();
    assert_eq!(second.contents(watched), before);
    second.assert_converged();
}
