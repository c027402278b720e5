//! A real kube-apiserver with RBAC and OIDC, in which the provisioner has only its shipped rights.

use super::Host;
use super::daemon::Daemon;
use super::issuer::Issuer;

pub const ADMIN: &str = "kubectl --kubeconfig /root/admin.kubeconfig";
const CA_FILE: &str = "/etc/provision-users/cluster-ca.pem";

pub struct Cluster {
    _daemons: [Daemon; 2],
    pub issuer: Issuer,
}

pub(super) fn kubeconfig(ca_file: &str, token: &str) -> String {
    format!(
        "apiVersion: v1\nkind: Config\ncurrent-context: c\ncontexts: [{{name: c, context: {{cluster: c, user: u}}}}]\n\
         clusters: [{{name: c, cluster: {{server: 'https://127.0.0.1:6443', certificate-authority: {ca_file}}}}}]\n\
         users: [{{name: u, user: {{token: {token}}}}}]\n"
    )
}

impl Cluster {
    pub fn start(host: &Host) -> Self {
        let issuer = Issuer::start();
        let (tls, folder) = (&issuer.tls, issuer.tls.path(""));
        std::fs::write(tls.path("tokens.csv"), "admin-token,admin,1,system:masters\n").unwrap();
        std::fs::write(tls.path("accounts.key"), issuer.private_key()).unwrap();
        let etcd = Daemon::start(
            "kubernetes/etcd",
            &folder,
            "--data-dir etcd --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379",
        );
        let flags = format!(
            "--etcd-servers=http://127.0.0.1:2379 --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
             --tls-cert-file=server.pem --tls-private-key-file=server.key --authorization-mode=RBAC --token-auth-file=tokens.csv
             --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key --service-account-issuer=https://127.0.0.1:6443
             --service-cluster-ip-range=127.1.0.0/24 --kubelet-client-certificate=server.pem --kubelet-client-key=server.key
             --kubelet-certificate-authority=ca.pem
             --oidc-issuer-url={} --oidc-client-id=k8s --oidc-username-claim=email --oidc-ca-file=ca.pem",
            issuer.url
        );
        let server = Daemon::start("kubernetes/kube-apiserver", &folder, &flags);

        host.install("kubectl");
        host.sh("install /checkout/tests/testbed/kubectl-oidc_login /usr/local/bin");
        tls.trust_on(host);
        host.write(CA_FILE, tls.read("ca.pem"));
        host.write_secret("/root/admin.kubeconfig", &kubeconfig(CA_FILE, "admin-token"));
        host.until("curl -sf -H 'Authorization: Bearer admin-token' https://127.0.0.1:6443/readyz");
        // Without a node no controller manager runs, so nothing else fills the aggregated `admin` role.
        let token = host.sh(&format!(
            "rules=$({ADMIN} get clusterrole system:aggregate-to-{{admin,edit,view}} -o json | jq -c '{{rules: [.items[].rules[]]}}')
             {ADMIN} patch clusterrole admin --type merge -p \"$rules\" >&2
             {ADMIN} create --validate=false -f /checkout/manifests/rbac/provisioner.yaml >&2
             {ADMIN} -n workstation-users create token provision-users"
        ));
        host.write_secret("/etc/provision-users/kubeconfig", &kubeconfig(CA_FILE, &token));
        Self { _daemons: [server, etcd], issuer }
    }

    /// The API server fetches the issuer's keys some seconds after it starts.
    pub fn await_oidc(&self, host: &Host) {
        let token = self.issuer.token("k8s", "anyone@example.com");
        host.until(&format!("curl -sf -H 'Authorization: Bearer {token}' https://127.0.0.1:6443/api"));
    }

    /// The roster's section. `more` holds further keys.
    pub fn section(&self, more: &str) -> String {
        format!(
            "kubernetes: {{kubeconfig: kubeconfig, oidc: {{issuer: '{}', client_id: k8s}}, {more}}}\n",
            self.issuer.url
        )
    }
}
