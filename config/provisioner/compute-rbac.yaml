# Apply this on the compute cluster. The namespace holds the provisioner's ledger and the key of its CA.
apiVersion: v1
kind: Namespace
metadata: {name: arbor-provisioner}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: arbor-provisioner, namespace: arbor-provisioner}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: arbor-provisioner}
rules:
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get, list]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, list, watch, create, patch, delete]
# Helm keeps its history in Secrets.
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, update, patch, delete]
- apiGroups: [""]
  resources: [configmaps]
  verbs: [get, list, create, update, patch, delete]
- apiGroups: [""]
  resources: [services, persistentvolumeclaims]
  verbs: [get, list, create, patch, delete]
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [get, list, create, patch, delete]
- apiGroups: [cert-manager.io]
  resources: [certificates]
  verbs: [get, list, create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: arbor-provisioner}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: arbor-provisioner}
subjects:
- {kind: ServiceAccount, name: arbor-provisioner, namespace: arbor-provisioner}
---
# Leave out this role and its binding where admins create all namespaces.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: arbor-provisioner-namespaces}
rules:
- apiGroups: [""]
  resources: [namespaces]
  verbs: [create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: arbor-provisioner-namespaces}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: arbor-provisioner-namespaces}
subjects:
- {kind: ServiceAccount, name: arbor-provisioner, namespace: arbor-provisioner}
