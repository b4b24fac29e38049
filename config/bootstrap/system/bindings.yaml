# A ClusterRoleBinding in system:admin holds in every workspace, for whoever has been let in.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: "system:kcp:admin"}
roleRef: {kind: ClusterRole, name: cluster-admin}
subjects:
- {kind: Group, name: "system:kcp:admin"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: "system:discovery"}
roleRef: {kind: ClusterRole, name: "system:discovery"}
subjects:
- {kind: Group, name: "system:authenticated"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: "system:basic-user"}
roleRef: {kind: ClusterRole, name: "system:basic-user"}
subjects:
- {kind: Group, name: "system:authenticated"}
