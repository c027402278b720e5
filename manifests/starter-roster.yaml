# yaml-language-server: $schema=roster.schema.json
#
# Try it with `provision-users rehearse`, which changes nothing. Replace the example people before a real `apply`.
# Only `users` is required, and a part without its section is off. Relative paths start at this file's folder.

users:
  # The key is the OS account. A person's three names may differ, and none is derived from another.
  example1: {authentik_user: example.one, k8s_user: example1, tier: power-user}
  example2: {authentik_user: example.two, k8s_user: example2, tier: namespace-owner, namespaces: [sandbox]}
  # An admin gets sudo. Accounts have no password, so give the group a NOPASSWD rule, or run `passwd`.
  # you: {authentik_user: you@example.com, k8s_user: you, tier: admin, ssh_keys: ["ssh-ed25519 AAAA..."]}

inherit:
  base: base                                # skills, rules, agents and commands that everyone inherits live
  managed_settings: managed-settings.json   # Claude Code's machine-wide settings, free of secrets

repo: {url: infra.git}                      # each non-admin gets a locked clone; also https:// or ssh://

kubernetes:
  server: https://cluster.example.com:6443
  oidc: {issuer: "https://sso.example.com/application/o/kubernetes/", client_id: kubernetes}
  # kubeconfig: kubeconfig                  # root's own identity, which `rbac` needs
  # rbac: manage

gateway: {}                                 # the page, t3 and a terminal in the browser: `provision-users open USER`

host: {packages: packages.txt, tools: tools.yaml}   # what `setup` installs

# vault:
#   address: https://vault.example.com
#   token_file: vault-token
#   k8s_users: {mount: secret, path: platform, field: k8s_users}
# authentik: {url: "https://sso.example.com", token_file: authentik-token, group: T3 Users}
# credentials:
#   defaults: {anthropic: team-anthropic}   # first: provision-users creds set team-anthropic --kind anthropic
# capacity: {swap_mb: 8192, memory_per_user_mb: 4096, max_active_users: 6}
# offboard: {archive_dir: /var/backups/provision-users, grace_days: 7}
