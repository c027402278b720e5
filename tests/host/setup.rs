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
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn systemd_accepts_every_unit_that_is_shipped() {
    let host = Host::cold();
    let run = host.run("cp /checkout/systemd/* /etc/systemd/system; cd /etc/systemd/system; systemd-analyze verify provision-users* {t3-serve,playwright-mcp}@root.service");
    assert_eq!((run.code, run.all().as_str()), (0, ""));
}
