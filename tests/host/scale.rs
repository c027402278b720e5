use crate::testbed::authentik::Authentik;
use crate::testbed::cluster::Cluster;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_converged_run_for_a_thousand_users_sends_a_few_requests_and_no_write() {
    let host = Host::cold();
    let (cluster, _vault) = (Cluster::start(&host), Vault::start(&host));
    let authentik = Authentik::start(&host, (0..1000).map(|n| format!("u{n}.login")));
    authentik.state().group = Some(("T3 Users".into(), (4..=1000).collect()));
    // The services follow the whole roster, so most of these need no account here.
    let users: String =
        (0..1000).map(|n| user(&format!("u{n}"), if n < 3 { "" } else { ", hosts: [elsewhere]" })).collect();
    let vault_section = vault::section(&format!("{K8S_USERS}, manage_policies: true"));
    host.converge(
        &[
            &users,
            &cluster.section("rbac: manage"),
            &vault_section,
            &authentik.section(),
            "credentials: {store: vault}\n",
        ]
        .concat(),
    );
    assert_eq!((vault::entries(&host).as_object().unwrap().len(), authentik.members().len()), (1000, 1000));

    let log = host.pu("apply -v").exits(0).stderr.clone();
    let methods: Vec<&str> = log
        .lines()
        .filter_map(|line| line.split_once(" /")?.0.rsplit(' ').next())
        .filter(|word| word.chars().all(char::is_uppercase))
        .collect();
    assert!((10..=30).contains(&methods.len()) && methods.iter().all(|method| *method == "GET"), "{log}");
    println!("{} requests", methods.len());
}
