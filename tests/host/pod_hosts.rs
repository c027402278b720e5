//! What hosts write to the pods' namespace, against a real API server: several hosts, a lost ledger, and many users.

use crate::store::set;
use crate::testbed::cluster::ADMIN;
use crate::testbed::site::{cluster_for_pods, kubectl, pod_user, second_host, sections};
use crate::testbed::{Host, INHERIT, user};

const LEDGER: &str = "/var/lib/provision-users/ledger.json";

fn replicas(host: &Host) -> String {
    kubectl(host, "get statefulset workstation-ann -o 'jsonpath={.spec.replicas}'").stdout
}

/// It changes with any write.
fn versions(host: &Host) -> String {
    kubectl(host, "get statefulsets,pvc,secrets -o 'jsonpath={.items[*].metadata.resourceVersion}'").stdout
}

/// No controller runs here to let a deleted claim go.
fn unprotect_claim(host: &Host) {
    kubectl(host, "patch pvc workstation-ann -p '{\"metadata\": {\"finalizers\": null}}'").exits(0);
}

fn routes(host: &Host) -> String {
    host.sh("jq -r '.users | keys | join(\" \")' /etc/provision-users-gateway/routes.json")
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn of_two_hosts_one_manages_a_pod_both_lead_to_it_and_the_cut_of_either_holds() {
    let one = Host::cold();
    one.sh("hostname one");
    let cluster = cluster_for_pods(&one);
    let two = second_host(&one);
    two.write("/srv/base/CLAUDE.md", "another base\n");
    let roster = |more: &str| [&pod_user("ann", ""), INHERIT, "gateway: {}\n", &sections(&cluster, more)].concat();
    one.converge(&roster(""));
    let written = versions(&one);
    two.converge(&roster(", memory_mb: 512"));
    one.apply();
    assert_eq!((versions(&one), routes(&two)), (written, "ann".into()));
    two.pu("status").says("pod elsewhere");

    two.sh("cd /etc/provision-users; mv kubeconfig away; provision-users offboard ann --hold || mv away kubeconfig");
    two.apply().says("their cut is unfinished, so their pod may still run");
    two.pu("offboard ann --hold").exits(0).says("stop their pod, for every host");
    kubectl(&one, "scale statefulset workstation-ann --replicas 1").exits(0);
    one.apply().says("the host two has cut them");
    assert_eq!((replicas(&one), routes(&two)), ("0".into(), String::new()));
    two.sh("rm -r /var/lib/provision-users");
    two.pu("apply").exits(1).says("a cut that the ledger had forgotten");
    two.apply().says("is held");
    assert_eq!((replicas(&one), routes(&two)), ("0".into(), String::new()));
    two.pu("offboard ann --release").exits(0);
    two.apply();
    one.apply();
    assert_eq!((replicas(&one), routes(&two)), ("1".into(), "ann".into()));

    two.pu("cutover ann --confirm ann").exits(0).says("over from one");
    kubectl(&one, "get statefulset workstation-ann -o yaml").says("memory: 512Mi");
    let written = versions(&one);
    one.apply().says("managed by the host two");
    two.apply();
    assert_eq!(versions(&one), written);

    // Only this host lets them go.
    one.converge(&roster("").replace("runtime: pod", "runtime: pod, hosts: [two]"));
    one.pu("offboard --due").exits(0);
    assert_eq!((versions(&one), routes(&one)), (written, String::new()));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_volume_passes_to_nobody_else_and_is_never_replaced_by_an_empty_one_with_or_without_the_ledger() {
    let host = Host::cold();
    let cluster = cluster_for_pods(&host);
    let roster = |ann: &str| [ann, "gateway: {}\n", &sections(&cluster, "")].concat();
    let ann = pod_user("ann", "");
    host.roster(&roster(&ann));
    host.pu("rehearse").exits(0).says("does not create volume workstation-ann");
    host.pu("status").says("pod      missing");
    host.apply();
    assert_eq!(host.sh(&format!("jq .version {LEDGER}")), "3");
    let written = versions(&host);

    for is_lost in [false, true] {
        if is_lost {
            host.sh(&format!("rm {LEDGER}"));
        }
        host.roster(&roster(&ann.replace("ann.login", "other").replace("ann@", "other@")));
        for _ in 0..2 {
            host.pu("apply").exits(1).says("formerly: {authentik_user: ann.login}");
            assert_eq!((versions(&host), routes(&host)), (written.clone(), String::new()));
        }
    }
    host.sh(&format!("rm {LEDGER}"));
    host.converge(&roster(&user("bob", ""))).says("still has a pod");
    host.sh(&format!("rm {LEDGER}"));
    host.roster(&roster(&ann.replace(", runtime: pod", "")));
    host.pu("apply").exits(1).says("a pod that the ledger had forgotten");
    host.apply().says("moves them");
    assert!(!host.holds("getent passwd ann"));

    let renamed = ann.replace("ann.login", "ann.new, formerly: {authentik_user: ann.login}");
    host.converge(&roster(&renamed)).says("that it is that of ann.new");
    kubectl(&host, "delete pvc workstation-ann --wait=false").exits(0);
    host.apply_exiting(1).says("is being deleted");
    host.roster(&roster(&renamed.replace("runtime: pod", "runtime: host")));
    host.pu("cutover ann --confirm ann").exits(1).says("goes as soon as their pod stops");
    assert_eq!(replicas(&host), "1");
    host.roster(&roster(&renamed));
    unprotect_claim(&host);
    host.apply_exiting(1).says("no empty one is made");
    host.pu("cutover ann --confirm ann").exits(0).says("create volume workstation-ann");
    host.apply();
}

/// What the API server itself has counted, of each verb.
fn requests(host: &Host, work: impl FnOnce()) -> (u32, u32) {
    let count = |verbs: &str| {
        let ours = "resource=\"(statefulsets|pods|secrets|persistentvolumeclaims|serviceaccounts|namespaces|.*rolebindings|clusterroles)\"";
        let sum = "awk '{ sum += $NF } END { print sum + 0 }'";
        let lines = format!("grep ^apiserver_request_total | grep -E '{ours}' | grep -E 'verb=\"({verbs})\"'");
        host.sh(&format!("{ADMIN} get --raw /metrics | {lines} | {sum}")).parse::<u32>().unwrap()
    };
    let counts = || (count("GET|LIST"), count("POST|PUT|PATCH|APPLY|DELETE"));
    let before = counts();
    work();
    let after = counts();
    (after.0 - before.0, after.1 - before.1)
}

/// No controller runs here, so this makes the pod of each StatefulSet as that would.
fn make_pods(host: &Host) {
    let pod = r#"{apiVersion: "v1", kind: "Pod", metadata: (.spec.template.metadata + {name: (.metadata.name + "-0")}), spec: .spec.template.spec}"#;
    kubectl(host, "create serviceaccount default").exits(0);
    host.sh(&format!(
        "cd $(mktemp -d); api='-sSf -H @header https://127.0.0.1:6443'; echo 'Authorization: Bearer admin-token' >header
         curl $api/apis/apps/v1/namespaces/workstations/statefulsets | jq -c '.items[] | {pod}' | split -l 1 -a 3 - pod
         for file in pod*; do echo \"--next $api/api/v1/namespaces/workstations/pods --json @$file -o /dev/null\"; done | sed '1s/--next//' | xargs -s 500000 curl"
    ));
}

/// For the manual. Nothing is asserted of it.
fn measure(host: &Host, what: &str) {
    println!(
        "{what}: {}",
        host.sh("TIMEFORMAT='%R s, %U + %S s of CPU'; { time provision-users apply >/dev/null; } 2>&1")
    );
}

fn converged_requests(host: &Host) -> u32 {
    let mut logged = 0;
    let (reads, writes) = requests(host, || {
        let run = host.pu("apply --verbose");
        run.exits(0).says("No changes");
        logged = run.stderr.lines().filter(|line| line.contains("the cluster of")).count();
    });
    assert_eq!(writes, 0);
    // The API server reads a few things for itself meanwhile.
    assert!(reads as usize >= logged && logged > 0, "{reads} {logged}");
    logged.try_into().unwrap()
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_converged_run_with_1000_pod_users_sends_few_requests_and_no_write_and_the_host_outlasts_the_cluster() {
    let host = Host::cold();
    let cluster = cluster_for_pods(&host);
    let (without_pods, with_pods) = (cluster.section("rbac: manage"), sections(&cluster, ""));
    let common = [
        &user("dev1", ", email: dev1@example.com"),
        INHERIT,
        "gateway: {}\ncredentials: {defaults: {anthropic: team}}\n",
    ]
    .concat();
    host.roster(&format!("{common}{without_pods}"));
    set(&host, "team --kind anthropic", "first");
    host.apply();
    let with_none = converged_requests(&host);

    let people: String = (0..1000).map(|number| pod_user(&format!("p{number}"), "")).collect();
    host.roster(&format!("{people}{common}{with_pods}"));
    measure(&host, "the first run");
    make_pods(&host);
    assert_eq!(kubectl(&host, "get pods --no-headers | wc -l").stdout, "1000\n");
    let with_many = converged_requests(&host);
    println!("{with_none} requests with no pod user, {with_many} with 1,000");
    measure(&host, "a converged run");
    let stored = "statefulset/workstation-p1 pod/workstation-p1-0 pvc/workstation-p1 secret/workstation-p1";
    print!(
        "bytes for each: {}",
        kubectl(&host, &format!("get {stored} --show-managed-fields -o json | jq -c | wc -c")).stdout
    );
    assert!(with_many <= with_none + 15, "{with_none} and {with_many}");

    let before = routes(&host);
    drop(cluster);
    host.roster(&format!("{}{people}{common}{with_pods}", user("dev2", "")));
    host.pu("apply").exits(1).says("cannot use the cluster");
    assert_eq!(host.sh_as("dev2", "echo $ANTHROPIC_API_KEY"), "first");
    assert_eq!(routes(&host), before.replace("dev1", "dev1 dev2"));
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_pod_stays_stopped_when_another_host_cuts_between_the_plan_and_its_start() {
    let one = Host::cold();
    let cluster = cluster_for_pods(&one);
    let two = second_host(&one);
    let roster = |more: &str| pod_user("ann", more) + &sections(&cluster, "");
    for host in [&one, &two] {
        host.converge(&roster(", parked: true"));
    }
    one.roster(&roster(""));
    one.sh("cd /root; setsid flock /run/provision-users/access sh -c 'touch held; until [ -e go ]; do sleep 0.1; done' &>/dev/null &");
    one.until("test -e /root/held");
    let run = std::thread::scope(|scope| {
        let run = scope.spawn(|| one.pu("apply"));
        one.until("ls -l /proc/$(pgrep -ox provision-users)/fd | grep /run/provision-users/access");
        two.pu("offboard ann --hold").exits(0);
        one.sh("touch /root/go");
        run.join().unwrap()
    });
    run.exits(0).says("start their pod");
    assert_eq!(replicas(&one), "0");
    one.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_roster_cut_short_closes_no_route_to_a_pod_and_a_leftover_secret_reaches_no_newcomer() {
    let host = Host::cold();
    let cluster = cluster_for_pods(&host);
    let roster = |people: &str| [people, "gateway: {}\n", &sections(&cluster, "")].concat();
    host.converge(&roster(&["ann", "bob", "cy"].map(|name| pod_user(name, "")).concat()));
    host.roster(&roster(&pod_user("ann", "")));
    host.apply_exiting(1).says("would drop 2 of 3 routes (bob, cy)");
    assert_eq!(routes(&host), "ann bob cy");
    host.pu("apply --allow-mass-removal").exits(0);
    assert_eq!(routes(&host), "ann");

    kubectl(&host, "delete pvc workstation-ann --wait=false").exits(0);
    unprotect_claim(&host);
    host.sh("rm -r /var/lib/provision-users /etc/provision-users-gateway/routes.json");
    host.roster(&roster(&pod_user("next", "").replace("  next:", "  ann:")));
    // The StatefulSet is left too, so its pod would start as soon as there is a volume.
    let log = host.pu("apply --verbose").exits(0).stderr.clone();
    let write = |method, resource| log.find(&format!("{method} /api/v1/namespaces/workstations/{resource}")).unwrap();
    assert!(write("PATCH", "secrets/workstation-ann") < write("POST", "persistentvolumeclaims"), "{log}");
    kubectl(&host, "get secret workstation-ann -o json | jq -r '.data[] | @base64d'").says("next@").hides("ann@");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_claim_that_waits_to_be_filled_from_a_snapshot_is_not_taken_for_empty() {
    let host = Host::cold();
    let cluster = cluster_for_pods(&host);
    host.converge(&(pod_user("ann", ", parked: true") + &sections(&cluster, "")));
    host.roster(&(pod_user("ann", "").replace("runtime: pod", "runtime: host") + &sections(&cluster, "")));
    host.pu("cutover ann --dry-run").exits(0).says("nothing to archive");

    let source = r#".spec.dataSource = {apiGroup: "snapshot.storage.k8s.io", kind: "VolumeSnapshot", name: "nightly"}"#;
    let claim =
        kubectl(&host, &format!("get pvc workstation-ann -o json | jq '{source} | del(.metadata.resourceVersion)'"));
    unprotect_claim(&host);
    host.feed(&format!("{ADMIN} replace --force --validate=false -f -"), claim.stdout.as_bytes()).exits(0);
    host.pu("cutover ann --dry-run").exits(0).says("archive their volume").hides("nothing to archive");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn nobody_is_moved_to_a_pod_that_the_cluster_would_refuse() {
    let host = Host::cold();
    let cluster = cluster_for_pods(&host);
    let range = "{apiVersion: v1, kind: LimitRange, metadata: {name: l}, spec: {limits: [{type: Container, min: {memory: 64Mi}}]}}";
    kubectl(&host, &format!("create --validate=false -f - <<<'---\n{range}'")).exits(0);
    kubectl(&host, "create serviceaccount default").exits(0);
    host.converge(&(user("ann", ", email: ann@example.com") + &sections(&cluster, "")));
    host.roster(&(pod_user("ann", "") + &sections(&cluster, "")));
    host.pu("cutover ann --confirm ann").exits(1).says("minimum memory usage").says("LimitRange");
    // No controller runs here to count what is used.
    kubectl(&host, "delete limitrange l").exits(0);
    kubectl(&host, "create quota q --hard secrets=0").exits(0);
    let status = r#"{"status": {"hard": {"secrets": "0"}, "used": {"secrets": "0"}}}"#;
    kubectl(&host, &format!("patch quota q --subresource status -p '{status}'")).exits(0);
    host.pu("cutover ann --confirm ann").exits(1).says("raise the namespace's ResourceQuota");
    kubectl(&host, "get pvc,pods").says("No resources");
    host.apply().says("moves them");
}
