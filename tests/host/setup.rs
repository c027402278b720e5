use serde_json::json;

use crate::capacity::metric;
use crate::testbed::tls::Tls;
use crate::testbed::web::Web;
use crate::testbed::{DEV1, Host, KUBECONFIG};

const LISTS: &str = "host: {packages: packages.txt, tools: tools.yaml}\n";

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn setup_lays_the_base_and_a_second_one_changes_nothing() {
    let (host, tls) = (Host::booted(), Tls::new());
    tls.trust_on(&host);
    let archive = host.sh("cd /tmp; mkdir d; printf '#!/bin/sh\\necho works' >d/tool; tar -czf t.tgz d; base64 -w0 t.tgz; echo; sha256sum t.tgz | cut -c-64");
    let (archive, checksum) = archive.split_once('\n').unwrap();
    let archive = base64::Engine::decode(&base64::engine::general_purpose::STANDARD, archive).unwrap();
    let web = Web::start(Some(&tls), move |request| {
        if request.path().starts_with("/1.0.0/") { (200, archive.clone()) } else { (200, b"other".into()) }
    });
    let tool = |version: &str| {
        format!(
            "tool: {{version: {version}, url: '{}/{{version}}/{{arch}}.tgz', member: d/tool, sha256: {{amd64: {checksum}, arm64: {checksum}}}}}",
            web.url
        )
    };
    host.write("/etc/provision-users/packages.txt", "git  # why\r\nzsh\r\n");
    host.write("/etc/provision-users/tools.yaml", tool("6.6.6"));
    host.roster(&format!(
        "{DEV1}{LISTS}{KUBECONFIG}inherit: {{base: /srv/config, url: /srv/infra.git}}\ncapacity: {{swap_mb: 2}}\n"
    ));
    let watched = "/etc /usr/local/lib /srv /home";

    let before = host.snapshot(watched);
    host.pu("setup --dry-run")
        .exits(0)
        .says("install tool 6.6.6")
        .says("clone /srv/infra.git")
        .says("enable provision-users.timer");
    assert_eq!(host.snapshot(watched), before);
    host.pu("setup").exits(1).says("not the pinned one");
    host.sh("test ! -e /usr/local/bin/tool");
    host.write("/etc/provision-users/tools.yaml", tool("1.0.0"));
    host.pu("setup").exits(0).says("swap is not turned on in a container");

    host.until("systemctl is-active provision-users.timer provision-users.path");
    host.until("systemctl is-active provision-users-watch.timer");
    host.sh("systemctl start provision-users");
    assert_eq!(
        host.sh_as("dev1", "tool; ls /srv/config; stat -c '%a %s' /swapfile; grep -c swapfile /etc/fstab"),
        "works\nREADME.md\nsecrets\n600 2097152\n1"
    );
    assert_eq!(host.sh("blkid -o value -s TYPE /swapfile"), "swap");
    let before = host.snapshot(watched);
    host.pu("setup").exits(0).says("No changes");
    assert_eq!(host.snapshot(watched), before);
    host.assert_converged();
    assert_eq!(metric(&host, "tools_differing"), "0");
    host.pu("status").exits(0).hides("differ from their pins");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn status_and_the_metrics_show_tools_that_differ_from_their_pins() {
    let host = Host::cold();
    host.write("/etc/provision-users/packages.txt", "");
    let pins = ["absent", "current", "foreign", "old"].map(|name| format!("{name}: {{npm: {name}, version: 2.0.0}}\n"));
    host.write("/etc/provision-users/tools.yaml", pins.concat());
    for (name, version) in [("current", "2.0.0"), ("old", "1.0.0")] {
        let folder = format!("/usr/local/lib/node_modules/{name}");
        host.write(&format!("{folder}/package.json"), json!({"version": version}).to_string());
        host.sh(&format!("touch {folder}/run; ln -s {folder}/run /usr/local/bin/{name}"));
    }
    host.sh("touch /usr/local/bin/foreign");
    host.converge(&format!("{DEV1}{LISTS}"));

    assert_eq!(["tools_differing", "tools_list_refused"].map(|name| metric(&host, name)), ["3", "0"]);
    host.pu("status").exits(0).says("old 2.0.0: 1.0.0 is installed").hides("current 2.0.0");
    assert_eq!(
        host.pu("status --json").exits(0).json()["tools_differing"],
        json!([
            {"name": "absent", "pinned": "2.0.0", "state": "missing"},
            {"name": "foreign", "pinned": "2.0.0", "state": "foreign"},
            {"name": "old", "pinned": "2.0.0", "state": "other-version", "installed": "1.0.0"},
        ])
    );

    host.write("/etc/provision-users/tools.yaml", "old: {");
    host.apply();
    assert_eq!(["tools_differing", "tools_list_refused"].map(|name| metric(&host, name)), ["", "1"]);
    host.pu("status").exits(1).says("tools.yaml");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn nothing_is_built_without_the_pinned_node_and_a_list_without_npm_draws_a_warning() {
    let host = Host::cold();
    let pins = "node: {npm: node, version: 22.0.0}\nt3: {npm: t3, version: 1.0.0}\n";
    host.write("/etc/provision-users/packages.txt", "");
    host.write("/etc/provision-users/tools.yaml", pins);
    host.roster(&format!("{DEV1}{LISTS}"));
    host.pu("setup --dry-run").exits(0).says("pins Node but not npm");

    // This host has no npm with which to fetch Node.
    host.write("/etc/provision-users/tools.yaml", format!("{pins}npm: {{npm: npm, version: 10.0.0}}\n"));
    host.pu("setup").exits(1).says("it needs node 22.0.0").hides("pins Node but not npm");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn systemd_accepts_every_unit_that_is_shipped() {
    let host = Host::cold();
    let run = host.run(
        "cd /etc/systemd/system; cp /checkout/systemd/{,gateway/}*.* .; sed -i s/@LISTEN@/3780/ *.socket; ln -s /bin/true /usr/bin/nft
         systemd-analyze verify $(ls provision-users* *@.service | sed 's/@[.]/@root./' | sort -u)",
    );
    assert_eq!((run.code, run.all().as_str()), (0, ""));
}
