# Apply this in Arbor's root workspace. It is all that the provisioner may do in Arbor.
apiVersion: v1
kind: Namespace
metadata: {name: arbor-provisioner}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: arbor-provisioner, namespace: arbor-provisioner}
---
# The token for the provisioner's kubeconfig. Deleting the Secret revokes it.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: arbor-provisioner
  namespace: arbor-provisioner
  annotations: {kubernetes.io/service-account.name: arbor-provisioner}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: arbor-provisioner}
rules:
- apiGroups: [environments.arbor.dev]
  resources: [environments]
  verbs: [provision]
- apiGroups: [core.kcp.io]
  resources: [shards]
  verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: arbor-provisioner}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: arbor-provisioner}
subjects:
- {kind: ServiceAccount, name: arbor-provisioner, namespace: arbor-provisioner}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: leader-election, namespace: arbor-provisioner}
rules:
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [get, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: leader-election, namespace: arbor-provisioner}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: leader-election}
subjects:
- {kind: ServiceAccount, name: arbor-provisioner, namespace: arbor-provisioner}
