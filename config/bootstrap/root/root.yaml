apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: "system:kcp:workspace:access"}
roleRef: {kind: ClusterRole, name: "system:kcp:workspace:access"}
subjects:
- {kind: Group, name: "system:authenticated"}
---
apiVersion: v1
kind: Namespace
metadata: {name: default}
---
apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: root}
spec:
  limitAllowedParents: {none: true}
---
apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: universal}
