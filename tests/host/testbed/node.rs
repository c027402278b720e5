//! A real Kubernetes node for a [`Cluster`]: containerd, the kubelet, the scheduler and the controllers.
//! Its pods reach each other over a bridge. The host has no address there, so it gets in only through the API server.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;
use tempfile::TempDir;

use super::cluster::{self, ADMIN, Cluster};
use super::{CHECKOUT, Host, eventually, isolate, join_network, part};

/// The workstation image, with the program under test. Nothing can be pulled.
pub const IMAGE: &str = "localhost/workstation:test";

const NAME: &str = "127.0.0.1";
/// Each serves one claim, and keeps its files when that is deleted.
const VOLUMES: u32 = 10;
const DAEMONS: [&str; 4] = ["containerd", "kubelet", "kube-scheduler", "kube-controller-manager"];

pub struct Node {
    launcher: Child,
    folder: TempDir,
}

/// The default class and its volumes, whose folders it makes.
fn storage(folder: &Path) -> String {
    let mut items = vec![json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass",
        "metadata": {"name": "local", "annotations": {"storageclass.kubernetes.io/is-default-class": "true"}},
        "provisioner": "kubernetes.io/no-provisioner", "volumeBindingMode": "WaitForFirstConsumer",
    })];
    let here = json!({"key": "kubernetes.io/hostname", "operator": "In", "values": [NAME]});
    for name in (0..VOLUMES).map(|number| format!("volume-{number}")) {
        std::fs::create_dir(folder.join(&name)).unwrap();
        items.push(json!({
            "apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name},
            "spec": {
                "storageClassName": "local", "capacity": {"storage": "100Gi"}, "accessModes": ["ReadWriteOnce"],
                "local": {"path": format!("/srv/node/{name}")},
                "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
            },
        }));
    }
    json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string()
}

impl Node {
    /// Returns once pods can be scheduled. `arguments` are for the kubelet, such as a real node's `--sync-frequency=1m`.
    pub fn start(host: &Host, cluster: &Cluster, arguments: &[&str]) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        isolate();
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        for name in ["ca.pem", "server.pem", "server.key"] {
            std::fs::copy(cluster.issuer.tls.path(name), path(name)).unwrap();
        }
        std::fs::write(path("kubeconfig"), cluster::kubeconfig("ca.pem", "admin-token")).unwrap();
        symlink(env!("CARGO_BIN_EXE_provision-users"), path("provision-users")).unwrap();

        let name = format!("pu-node-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let mut launcher = Command::new("setpriv");
        launcher.args(["--pdeathsig", "TERM", &format!("{CHECKOUT}/tests/testbed/node"), &name]);
        launcher.arg(part("node-images").parent().unwrap()).arg(folder.path()).args(arguments);
        let launcher = launcher.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut node = Self { launcher, folder };

        let storage = storage(node.folder.path());
        let created = host.feed(&format!("{ADMIN} create --validate=false -f -"), storage.as_bytes());
        node.assert_running();
        created.exits(0);
        // A new node is tainted until the controllers have seen it ready.
        let is_ready = format!(
            "curl -sf -H 'Authorization: Bearer admin-token' https://127.0.0.1:6443/api/v1/nodes/{NAME} | tr -d ' \\n' |
             grep -v '\"taints\"' | grep -q '\"type\":\"Ready\",\"status\":\"True\"'"
        );
        eventually("the node is ready", || {
            node.assert_running();
            host.holds(&is_ready)
        });
        node
    }

    fn assert_running(&mut self) {
        assert!(
            self.launcher.try_wait().unwrap().is_none(),
            "the node did not start: {}",
            std::io::read_to_string(self.launcher.stderr.take().unwrap()).unwrap()
        );
    }

    /// One field of an object, once it is set.
    #[track_caller]
    fn field(&self, namespace: &str, object: &str, field: &str) -> String {
        let mut kubectl = Command::new(part("kubectl/kubectl"));
        kubectl.current_dir(&self.folder).env_clear().env("HOME", self.folder.path());
        kubectl.args(["--kubeconfig=kubeconfig", "-n", namespace, "get", object, &format!("-ojsonpath={{{field}}}")]);
        let mut value = Vec::new();
        eventually(&format!("{object} in {namespace} has {field}"), || {
            value = kubectl.output().unwrap().stdout;
            !value.is_empty()
        });
        String::from_utf8(value).unwrap()
    }

    /// The folder on the machine that holds a claim's files, once it is bound.
    #[track_caller]
    pub fn volume_of(&self, namespace: &str, claim: &str) -> PathBuf {
        self.folder.path().join(self.field(namespace, &format!("pvc/{claim}"), ".spec.volumeName"))
    }

    /// Runs `work` on a thread whose loopback is a pod's, once the pod has one. A server that it starts stays there.
    /// A pod that is made again has another network.
    #[track_caller]
    pub fn in_network_of<T: Send>(&self, namespace: &str, pod: &str, work: impl FnOnce() -> T + Send) -> T {
        let cgroup = format!("/pod{}/", self.field(namespace, &format!("pod/{pod}"), ".metadata.uid"));
        let holds_the_pod = |process: &PathBuf| {
            let read = |name| std::fs::read_to_string(process.join(name)).unwrap_or_default();
            read("comm") == "pause\n" && read("cgroup").contains(&cgroup)
        };
        let mut network = None;
        eventually(&format!("{pod} has a network"), || {
            let mut processes = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
            network = processes.find(holds_the_pod).and_then(|process| File::open(process.join("ns/net")).ok());
            network.is_some()
        });
        let inside = || {
            join_network(&network.unwrap());
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn show_logs(&self) {
        for daemon in DAEMONS {
            let log = std::fs::read_to_string(self.folder.path().join(format!("{daemon}.log"))).unwrap_or_default();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("== {daemon}\n{}", lines[lines.len().saturating_sub(15)..].join("\n"));
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.show_logs();
        }
        if matches!(self.launcher.try_wait(), Ok(None)) {
            let _ = kill(Pid::from_raw(self.launcher.id().cast_signed()), Signal::SIGTERM);
        }
        let _ = self.launcher.wait();
    }
}
