# The provisioner's own policy: `vault policy write provision-users manifests/vault-policy.hcl`.
# Keep the blocks that your roster needs, and change the paths to match it.

# Its own token. Vault's `default` policy allows these too.
path "auth/token/lookup-self" { capabilities = ["read"] }
path "auth/token/renew-self" { capabilities = ["update"] }
path "auth/token/revoke-self" { capabilities = ["update"] }

# vault.k8s_users
path "secret/data/platform" { capabilities = ["create", "read", "update"] }

# credentials.store: vault
path "secret/data/provision-users/*" { capabilities = ["create", "read", "update"] }
path "secret/metadata/provision-users/*" { capabilities = ["list", "delete"] }
path "secret/destroy/provision-users/*" { capabilities = ["update"] }

# vault.manage_policies. Whoever writes policies can grant anything, so guard this token as you would an admin's.
path "sys/auth" { capabilities = ["read"] }
path "sys/policy" { capabilities = ["read"] }
path "sys/policy/workstation-*" { capabilities = ["create", "read", "update", "delete"] }
path "identity/entity/id" { capabilities = ["list"] }
path "identity/entity/id/*" { capabilities = ["list", "read", "update", "delete"] }
path "identity/entity/name/workstation-*" { capabilities = ["create", "read", "update"] }
path "identity/entity-alias" { capabilities = ["create", "update"] }

# `doctor`, which asks what a user can do with a one-minute token that has their policies.
path "identity/group/id/*" { capabilities = ["read"] }
path "auth/token/create" { capabilities = ["update", "sudo"] }
