apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: example}
spec:
  initializer: true
  initializerPermissions:
  - {apiGroups: [""], resources: [configmaps], verbs: [create]}
---
# Bind this role, and system:kcp:workspace:access, to the controller's user.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: example-initializer}
rules:
- {apiGroups: [tenancy.kcp.io], resources: [workspacetypes], resourceNames: [example], verbs: [get, initialize]}
