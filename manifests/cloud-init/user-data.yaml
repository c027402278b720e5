#cloud-config
# Turns a Debian 12 cloud image that holds /opt/provision-users.deb into a workstation host.
# Put your own people in the roster below, or follow one in git: see runbooks/template-vm.md.

# The roster makes every account. A default user would take UID 1000 from a restored home.
users: []
disable_root: false

write_files:
  - path: /etc/provision-users/roster.yaml
    content: |
      users:
        ops: {authentik_user: ops.login, k8s_user: ops, tier: admin, ssh_keys: []}
        dev1: {authentik_user: dev.one, k8s_user: dev1, tier: power-user}
      inherit:
        base: /srv/config-base
        managed_settings: /usr/share/provision-users/manifests/managed-settings.json
      gateway: {}
  # The accounts have no password for sudo to ask for.
  - path: /etc/sudoers.d/admins
    permissions: "0440"
    content: |
      %sudo ALL=(ALL:ALL) NOPASSWD: ALL

runcmd:
  - [apt-get, update, -q]
  - [env, DEBIAN_FRONTEND=noninteractive, apt-get, install, -qy, --no-install-recommends, /opt/provision-users.deb]
  - [provision-users, setup]
  - [provision-users, apply]
