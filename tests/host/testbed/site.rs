//! A host whose roster has pods, with the cluster and the node on which they run.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::cluster::{ADMIN, Cluster};
use super::node::{IMAGE, Node};
use super::{Host, Run, eventually, user};

pub const NAMESPACE: &str = "workstations";

/// Fields drop in this order, so the node ends while its cluster still answers.
pub struct Site {
    pub node: Node,
    pub cluster: Cluster,
    pub host: Host,
}

/// A power-user's roster line. `more` holds further keys, each after a comma.
pub fn pod_user(name: &str, more: &str) -> String {
    user(name, &format!(", email: {name}@example.com, runtime: pod{more}"))
}

/// A cluster in which the provisioner and the gateway have only their shipped rights.
pub fn cluster_for_pods(host: &Host) -> Cluster {
    let cluster = Cluster::start(host);
    host.sh(&format!("{ADMIN} create --validate=false -f /checkout/manifests/rbac/pods.yaml"));
    cluster
}

/// A host named `two`, with the same way into the cluster.
pub fn second_host(first: &Host) -> Host {
    let second = Host::cold();
    second.sh("hostname two");
    second.install("kubectl");
    for file in ["/etc/provision-users/kubeconfig", "/etc/provision-users/cluster-ca.pem", "/root/admin.kubeconfig"] {
        second.write_secret(file, &first.read(file));
    }
    second
}

/// The roster's `kubernetes` and `pods`. `more` holds further keys of the second, each after a comma.
pub fn sections(cluster: &Cluster, more: &str) -> String {
    format!("{}pods: {{image: '{IMAGE}'{more}}}\n", cluster.section("rbac: manage"))
}

/// As the cluster's admin, in the pods' namespace.
pub fn kubectl(host: &Host, arguments: &str) -> Run {
    host.run(&format!("{ADMIN} -n {NAMESPACE} {arguments}"))
}

/// Everything in a home that a move keeps: kind, mode, links, each file's time, and content.
pub const LISTING: &str = r"find . -mindepth 1 ! -type d -printf '%p %y %m %n %l\n' -o -printf '%p %m\n' | LC_ALL=C sort | cat -v
    find . -type f -printf '%p %T@\n' | LC_ALL=C sort | cat -v
    find . -type f -print0 | LC_ALL=C sort -z | xargs -0r sha256sum | cat -v";

/// Each look through kubectl costs a tenth of a second of CPU, which the other tests need.
fn rest() -> bool {
    std::thread::sleep(Duration::from_secs(1));
    false
}

impl Site {
    pub fn start(host: Host) -> Self {
        Self::start_with(host, &[])
    }

    /// With further arguments for the kubelet.
    pub fn start_with(host: Host, arguments: &[&str]) -> Self {
        let cluster = cluster_for_pods(&host);
        Self { node: Node::start(&host, &cluster, arguments), cluster, host }
    }

    pub fn sections(&self, more: &str) -> String {
        sections(&self.cluster, &format!(", memory_mb: 1024{more}"))
    }

    pub fn kubectl(&self, arguments: &str) -> Run {
        kubectl(&self.host, arguments)
    }

    /// Gives the pod's UID, which tells it from the next.
    #[track_caller]
    pub fn await_pod(&self, name: &str) -> String {
        let fields = "{.metadata.deletionTimestamp}{.status.containerStatuses[?(@.name==\"workstation\")].ready} {.metadata.uid}";
        let mut uid = None;
        eventually(&format!("the pod of {name} runs"), || {
            let found = self.kubectl(&format!("get pod workstation-{name}-0 -o 'jsonpath={fields}'"));
            uid = found.stdout.strip_prefix("true ").map(str::to_owned);
            uid.is_some() || rest()
        });
        uid.unwrap()
    }

    /// Runs a script in a login shell in their pod.
    pub fn run_in(&self, name: &str, script: &str) -> Run {
        let script = shlex::try_quote(&format!("set -e; cd; {script}")).unwrap().into_owned();
        self.kubectl(&format!("exec workstation-{name}-0 -- bash -lc {script}"))
    }

    #[track_caller]
    pub fn sh_in(&self, name: &str, script: &str) -> String {
        self.run_in(name, script).exits(0).stdout.trim_end().to_owned()
    }

    #[track_caller]
    pub fn until_in(&self, name: &str, script: &str) {
        eventually(script, || self.run_in(name, script).code == 0 || rest());
    }

    /// [`LISTING`], of the home on their volume.
    pub fn listing_of_volume(&self, name: &str) -> String {
        listing(&self.node.volume_of(NAMESPACE, &format!("workstation-{name}")).join(name))
    }
}

fn listing(home: &Path) -> String {
    let output = Command::new("bash").args(["-ec", LISTING]).current_dir(home).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = "logs --all-containers --prefix --ignore-errors --tail 20 -l app.kubernetes.io/managed-by";
            for question in [
                "get pods,pvc,statefulsets",
                "get events --field-selector type=Warning,reason!=MissingClusterDNS",
                logs,
            ] {
                eprintln!("{}", self.kubectl(question).all());
            }
        }
    }
}
