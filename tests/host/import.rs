use serde_json::json;

use crate::testbed::Host;
use crate::testbed::vault::{self, Vault};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_roster_of_a_hand_run_host_takes_nothing_away_and_moves_no_port() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    let entries = json!({
        "boss": {"role": "admin", "email": "boss@example.com"},
        "d2": {"role": "namespace-owner", "email": "second98@example.com", "namespaces": ["books"]},
        "far": {"role": "power-user"},
    });
    vault::set_entries(&host, &entries);
    host.sh("groupadd docker; useradd -m -G sudo,docker ops; useradd -m -G docker -s /bin/zsh dev1; for name in dev2 shared quiet; do useradd -m $name; done
             printf 'boss=ops\\ndev.one=dev1\\nsecond98=dev2\\nx=shared\\ny=shared\\nghost=gone\\n' >/etc/ttyd-user-map; echo ops >/etc/ttyd-admins");
    let dispatch = json!({"boss": {"os_user": "ops", "port": 3790, "note": "kept"}, "dev.one": {"os_user": "dev1", "port": 3773}, "x": {"os_user": "shared", "port": 3774}});
    host.write("/etc/t3-serve/dispatch.json", dispatch.to_string());
    host.write("/etc/t3-serve/dev1.env", "T3_PORT=3773\n");
    let held = "grep -hv '#' /etc/ttyd-* | sort; id dev1; id dev2";
    let before = (host.sh(held), host.snapshot("/etc /home /var/lib"));

    let flags = "--vault-address https://127.0.0.1:8200 --vault-token-file /etc/provision-users/vault-token --vault-ca-file /etc/provision-users/vault-ca.pem";
    let run = host.pu(&format!("import {flags}"));
    run.exits(0)
        .says(r#"dev2: {authentik_user: "second98", k8s_user: "d2", tier: "namespace-owner", namespaces: ["books"]"#);
    run.says("CHECK: dev1: no k8s_users entry")
        .says("`shared` is left out: several logins")
        .says("`quiet` is left out")
        .says("`far`")
        .says("`gone`");
    assert_eq!(host.snapshot("/etc /home /var/lib"), before.1);

    host.write("/etc/provision-users/roster.yaml", &run.stdout);
    assert!(
        host.pu("plan --json").exits(0).json()["changes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|change| change["effect"] != "remove")
    );
    host.apply();
    let after = host.run("cat /etc/t3-serve/dispatch.json").json();
    assert!(dispatch.as_object().unwrap().iter().all(|(login, route)| after[login] == *route), "{after}");
    assert_eq!((host.sh(held), vault::entries(&host)), (before.0, entries));
}
