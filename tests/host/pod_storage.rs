//! Claims that are deleted by mistake, and disks that outlive their claims.

use crate::offboard::NO_GRACE;
use crate::testbed::site::{NAMESPACE, Site, pod_user};
use crate::testbed::visitor::{BEHIND_PROXY, SECRET, Visitor};
use crate::testbed::{Host, eventually, user};

/// Gives the name of ann's disk.
fn settle_ann(site: &Site, roster: &str) -> String {
    site.host.converge(roster);
    site.await_pod("ann");
    site.sh_in("ann", "echo private >notes");
    site.kubectl("get pvc workstation-ann -o 'jsonpath={.spec.volumeName}'").stdout
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_restart_or_cut_completes_a_claims_deletion_and_a_retained_disk_goes_back_as_the_manual_says() {
    let site = Site::start(Host::web());
    let (host, roster) = (&site.host, |ann: &str| [ann, &user("bob", ""), BEHIND_PROXY, &site.sections("")].concat());
    host.write_secret("/etc/provision-users/gateway-secret", SECRET);
    let disk = settle_ann(&site, &roster(&pod_user("ann", "")));
    let (pod, ann) = (site.await_pod("ann"), Visitor::by_proxy(host, "ann.login"));
    site.kubectl("delete pvc workstation-ann --wait=false").exits(0);
    host.apply_exiting(1).says("is being deleted");
    ann.call("POST", "pod/restart", "").is(409).says("would take your home");
    host.converge(&roster("")).says("is being deleted");
    host.pu("offboard --due").exits(1).says("then delete the pod workstation-ann-0");
    ann.get("/_workstation/").is(403);
    assert_eq!(site.await_pod("ann"), pod);

    site.kubectl("delete pod/workstation-ann-0 pvc/workstation-ann").exits(0);
    host.pu("offboard --due").exits(0);
    host.roster(&roster(&pod_user("ann", "")));
    site.host.apply_exiting(1).says("docs/pods.md");

    let manual = include_str!("../../docs/pods.md");
    let recipe = manual.split("```sh\n").find(|block| block.contains("DISK")).unwrap().split("```").next().unwrap();
    let recipe = recipe.replace("DISK", &disk).replace("dev3", "ann");
    site.host.run(&format!("export KUBECONFIG=/root/admin.kubeconfig\n{recipe}")).exits(0).hides("everything back");
    site.await_pod("ann");
    assert_eq!(site.sh_in("ann", "cat notes"), "private");
    site.host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_disk_that_passes_to_another_person_opens_only_once_the_home_on_it_is_gone() {
    let site = Site::start(Host::cold());
    let (host, roster) = (&site.host, |people: &str| [people, NO_GRACE, &site.sections("")].concat());
    let bob = user("bob", ", email: bob@example.com");
    let disk = settle_ann(&site, &roster(&(pod_user("ann", "") + &bob)));
    let folder = site.node.volume_of(NAMESPACE, "workstation-ann");
    let release = || site.kubectl(&format!("patch pv {disk} -p '{{\"spec\": {{\"claimRef\": null}}}}'")).code;
    host.roster(&roster(&bob));
    for stage in ["cut", "revoke", "destroy --confirm ann"] {
        host.pu(&format!("offboard ann --stage {stage}")).exits(0);
    }
    site.kubectl(&format!("delete pv --field-selector metadata.name!={disk}")).exits(0);
    assert_eq!(release(), 0);

    host.roster(&roster(&pod_user("bob", "")));
    host.pu("cutover bob --confirm bob").exits(1).says("holds the home of ann.login").says("is given up");
    assert_eq!(release(), 0);

    std::fs::remove_file(folder.join(".owner")).unwrap();
    host.converge(&roster(&(bob + &pod_user("next", "").replace("  next:", "  ann:"))));
    eventually("the status says why", || host.pu("status").all().contains("holds the home of someone unknown"));
    site.run_in("ann", "cat notes").exits(1).hides("private");

    std::fs::remove_dir_all(folder.join("ann")).unwrap();
    site.kubectl("delete pod workstation-ann-0").exits(0);
    site.await_pod("ann");
    site.run_in("ann", "cat notes; exit").exits(1).says("No such file");
    site.run_in("ann", "cat /var/lib/provision-users/ledger.json").exits(0).says("next.login").hides("ann.login");
    host.assert_converged();
}
