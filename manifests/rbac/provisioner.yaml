# The provisioner's own identity: `kubectl apply -f` it once, as a cluster admin.
# It may bind cluster-admin, since the admin tier needs that, so guard its token as you would an admin's.
apiVersion: v1
kind: Namespace
metadata:
  name: workstation-users
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: provision-users, namespace: workstation-users}
automountServiceAccountToken: false
---
# The cluster fills this in with the token for root's kubeconfig.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: provision-users-token
  namespace: workstation-users
  annotations: {kubernetes.io/service-account.name: provision-users}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: provision-users
rules:
  # For `rbac: verify`, these four rules are enough.
  - {apiGroups: [""], resources: [namespaces], verbs: [list]}
  - {apiGroups: [rbac.authorization.k8s.io], resources: [clusterrolebindings, rolebindings], verbs: [list]}
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [oidc-power-user-readonly, oidc-namespace-owner-readonly]
    verbs: [get]
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}

  - {apiGroups: [""], resources: [namespaces], verbs: [create]}
  - {apiGroups: [rbac.authorization.k8s.io], resources: [clusterrolebindings, rolebindings], verbs: [create, delete]}
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [oidc-power-user-readonly, oidc-namespace-owner-readonly]
    verbs: [create, patch, escalate, bind]
  - {apiGroups: [rbac.authorization.k8s.io], resources: [clusterroles], resourceNames: [admin, cluster-admin], verbs: [bind]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: provision-users
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: provision-users}
subjects: [{kind: ServiceAccount, name: provision-users, namespace: workstation-users}]
---
# Only `login: service-account` needs this role and its binding.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: provision-users, namespace: workstation-users}
rules:
  - {apiGroups: [""], resources: [serviceaccounts], verbs: [list, create, delete]}
  - {apiGroups: [""], resources: [serviceaccounts/token], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: provision-users, namespace: workstation-users}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: provision-users}
subjects: [{kind: ServiceAccount, name: provision-users, namespace: workstation-users}]
