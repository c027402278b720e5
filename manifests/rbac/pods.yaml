# What `runtime: pod` needs: `kubectl apply -f` it once, as a cluster admin, after provisioner.yaml.
# For another `pods.namespace`, replace each `workstations`. Put nothing else in that namespace.
apiVersion: v1
kind: Namespace
metadata:
  name: workstations
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
# The pods listen only on their loopback. This also closes what a user opens, where the cluster's network enforces it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: no-ingress, namespace: workstations}
spec:
  podSelector: {}
  policyTypes: [Ingress]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: provision-users, namespace: workstations}
rules:
  - {apiGroups: [apps], resources: [statefulsets], verbs: [list, create, patch, delete]}
  - {apiGroups: [""], resources: [secrets], verbs: [list, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, create, patch, delete]}
  # It makes a pod of its own, and enters it, to archive or fill a volume.
  - {apiGroups: [""], resources: [pods], verbs: [get, list, create, delete]}
  - {apiGroups: [""], resources: [pods/exec], verbs: [get, create]}
  - {apiGroups: [""], resources: [serviceaccounts], resourceNames: [gateway], verbs: [get]}
  - {apiGroups: [""], resources: [serviceaccounts/token], resourceNames: [gateway], verbs: [create]}
  - {apiGroups: [""], resources: [namespaces], resourceNames: [workstations], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: provision-users, namespace: workstations}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: provision-users}
subjects: [{kind: ServiceAccount, name: provision-users, namespace: workstation-users}]
---
# Each run gives the gateway a short-lived token of this account.
apiVersion: v1
kind: ServiceAccount
metadata: {name: gateway, namespace: workstations}
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: gateway, namespace: workstations}
rules:
  # Deleting a pod is how its user restarts it.
  - {apiGroups: [""], resources: [pods], verbs: [get, delete]}
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: gateway, namespace: workstations}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: gateway}
subjects: [{kind: ServiceAccount, name: gateway, namespace: workstations}]
