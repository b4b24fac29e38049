apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: organization}
spec:
  defaultChildWorkspaceType: {name: universal, path: root}
  limitAllowedParents:
    types: [{name: root, path: root}]
---
apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: team}
spec:
  defaultChildWorkspaceType: {name: universal, path: root}
  limitAllowedParents:
    types: [{name: organization, path: root}]
