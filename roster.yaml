# yaml-language-server: $schema=manifests/roster.schema.json
#
# An example that `rehearse` can run as it is. docs/roster.md explains every key.

users:
  # The key is the OS account. A person's three names may differ, and none is derived from another.
  ops: {authentik_user: ops.login, k8s_user: ops, tier: admin}
  dev1: {authentik_user: dev.one@example.com, k8s_user: dev1, tier: power-user, email: dev.one@example.com}
  dev2:
    authentik_user: second98
    email: second@example.com
    k8s_user: d2
    tier: namespace-owner
    namespaces: [books]
    code_layout: workspace

inherit:
  base: example/base
  managed_settings: manifests/managed-settings.json

repo: {url: example/infra.git, branch: master}

kubernetes:
  server: https://cluster.example.com:6443
  oidc: {issuer: "https://sso.example.com/application/o/kubernetes/", client_id: kubernetes}
