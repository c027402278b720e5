use crate::testbed::cluster::{ADMIN, Cluster};
use crate::testbed::{Host, team, user};

/// Checks the tier table with the real kubectl and each user's own kubeconfig.
fn assert_tiers_hold(host: &Host) {
    // Without a node no controller makes the account that a pod runs under.
    host.sh(&format!("for space in default books; do {ADMIN} -n $space create serviceaccount default; done"));
    host.sh(&format!("{ADMIN} -n default run web --image none; {ADMIN} -n default create secret generic key"));
    let allowed = [
        ("ops", "-n default get secret key"),
        ("dev1", "get pods -A"),
        ("dev2", "run mine --image none"),
        ("dev2", "create secret generic mine"),
        ("dev2", "get namespaces,nodes"),
    ];
    let denied = [
        ("dev1", "-n default get secret key"),
        ("dev1", "get secrets -A"),
        ("dev1", "-n default exec web -- true"),
        ("dev1", "-n default delete pod web"),
        ("dev1", "-n books run mine2 --image none"),
        ("dev2", "-n default get pods"),
        ("dev2", "-n default get secret key"),
        ("dev2", "-n default run mine --image none"),
        ("dev2", "create namespace more"),
    ];
    for (user, command) in allowed {
        host.sh_as(user, &format!("kubectl {command}"));
    }
    for (user, command) in denied {
        host.run_as(user, &format!("kubectl {command}")).exits(1).says("forbidden");
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_generated_kubeconfig_gets_exactly_its_tier_through_oidc() {
    let host = Host::cold();
    let cluster = Cluster::start(&host);
    host.converge(&(team() + &cluster.section("rbac: manage")));
    let versions = format!(
        "{ADMIN} get clusterroles,clusterrolebindings,rolebindings,namespaces -A -l app.kubernetes.io/managed-by=provision-users -o custom-columns=:metadata.name,:metadata.resourceVersion"
    );
    let before = host.sh(&versions);
    for name in
        ["oidc-admin-ops", "oidc-power-user-readonly-dev1", "oidc-ns-owner-readonly-d2", "namespace-owner-d2", "books"]
    {
        assert!(before.contains(name), "{before}");
    }

    host.apply();
    assert_eq!(host.sh(&versions), before);
    cluster.await_oidc(&host);
    assert_tiers_hold(&host);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn service_account_tokens_give_the_same_tiers_and_follow_their_account() {
    let host = Host::cold();
    let _cluster = Cluster::start(&host);
    host.converge(&(team() + "kubernetes: {kubeconfig: kubeconfig, login: service-account, rbac: manage}\n"));
    assert_tiers_hold(&host);

    host.sh(&format!("{ADMIN} -n workstation-users delete serviceaccount user-dev1"));
    host.apply().says("write a new token");
    host.sh_as("dev1", "kubectl get pods -A");
    assert_eq!(host.sh("stat -c '%a %U' /home/dev1/.kube/token"), "600 dev1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn what_others_made_is_accepted_if_it_matches_and_never_overwritten() {
    let host = Host::cold();
    let cluster = Cluster::start(&host);
    host.sh(&format!(
        "{ADMIN} create clusterrolebinding oidc-admin-ops --clusterrole cluster-admin --user ops@example.com
         {ADMIN} create clusterrolebinding oidc-ns-owner-readonly-d2 --clusterrole view --user other@example.com
         {ADMIN} create clusterrole oidc-power-user-readonly --verb get,list --resource pods,secrets"
    ));
    let everything = format!("{ADMIN} get clusterroles,clusterrolebindings,rolebindings,namespaces -A -o name");
    let theirs = format!(
        "{ADMIN} get clusterrolebinding/oidc-{{admin-ops,ns-owner-readonly-d2}} clusterrole/oidc-power-user-readonly -o yaml"
    );
    let before = (host.sh(&everything), host.sh(&theirs));

    host.converge(&(team() + &cluster.section("rbac: verify"))).says("the cluster lacks Namespace books");
    assert_eq!(host.sh(&everything), before.0);

    host.roster(&(team() + &cluster.section("rbac: manage")));
    let run = host.apply_exiting(1);
    run.says("oidc-ns-owner-readonly-d2 grants view to other@example.com")
        .says("also grants get secrets, list secrets")
        .hides("oidc-admin-ops");
    assert_eq!(host.sh(&theirs), before.1);
    host.run(&everything).says("namespace-owner-d2").hides("oidc-power-user-readonly-dev1");

    host.sh(&format!("{ADMIN} delete clusterrole oidc-power-user-readonly; {ADMIN} delete clusterrolebinding oidc-ns-owner-readonly-d2"));
    host.converge(&(team() + &user("anon", "") + &cluster.section("rbac: manage"))).says("no e-mail address is known");
    host.sh("sed -i 's/certificate-authority: [^}]*/insecure-skip-tls-verify: true/' /etc/provision-users/kubeconfig");
    host.pu("apply").exits(1).says("turns TLS checks off");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_grant_logs_in_and_doctor_notices_a_missing_device_flow() {
    let host = Host::cold();
    let cluster = Cluster::start(&host);
    cluster.await_oidc(&host);
    let use_grant = |grant: &str| {
        host.sh("rm -f /home/dev1/.kube/config");
        host.converge(&(team() + &cluster.section("rbac: manage").replace("k8s}", &format!("k8s, grant: {grant}}}"))));
    };
    use_grant("device-code");
    host.run_as("dev1", "kubectl get pods -A").exits(1);
    host.pu("doctor").exits(1).says("where users enter their code, answers 404");

    cluster.issuer.has_device_flow.store(true, std::sync::atomic::Ordering::Relaxed);
    host.pu("doctor").says("oidc-discovery");
    for grant in ["device-code", "keyboard", "browser"] {
        use_grant(grant);
        host.run_as("dev1", "kubectl auth whoami").exits(0).says("dev1@example.com");
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_kubeconfig_connects_as_roots_does_to_the_cluster_that_the_roster_names() {
    let host = Host::cold();
    let cluster = Cluster::start(&host);
    cluster.await_oidc(&host);
    // Nothing listens at the address, so only the proxy leads there, and the certificate is for another name.
    host.sh("setsid python3 /checkout/tests/testbed/connect-proxy 3128 6443 >/dev/null 2>&1 &");
    host.until("grep -q ':0C38 ' /proc/net/tcp");
    let edit = |commands: &str| {
        host.sh(&format!(
            "edit() {{ kubectl --kubeconfig /etc/provision-users/kubeconfig config \"$@\"; }}; {commands}"
        ))
    };
    edit("edit set-cluster c --server https://127.0.0.9:7443 --tls-server-name api.example.com --proxy-url http://127.0.0.1:3128
          edit set-cluster trial --server https://127.0.0.1:1; edit set-context trial --cluster trial --user u; edit use-context trial");

    host.roster(&(team() + &cluster.section("")));
    host.pu("plan").says("has several clusters");
    host.converge(&(team() + &cluster.section("rbac: manage, server: 'https://127.0.0.9:7443'"))).hides("several");
    host.sh_as("dev1", "kubectl get pods -A");

    edit("edit set-cluster c --proxy-url http://root:MARKER@127.0.0.1:3128");
    host.pu("apply").exits(1).says("holds a login").hides("MARKER");
    edit("edit set-cluster c --proxy-url http://127.0.0.1:3128 --insecure-skip-tls-verify");
    host.apply_exiting(1).says("not passed on to users");
}
