apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: homeroot}
spec:
  defaultChildWorkspaceType: {name: homebucket, path: root}
  limitAllowedParents:
    types: [{name: root, path: root}]
  limitAllowedChildren:
    types: [{name: homebucket, path: root}]
---
apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: homebucket}
spec:
  limitAllowedParents:
    types: [{name: homeroot, path: root}, {name: homebucket, path: root}, {name: root, path: root}]
  limitAllowedChildren:
    types: [{name: homebucket, path: root}, {name: home, path: root}]
---
apiVersion: tenancy.kcp.io/v1alpha1
kind: WorkspaceType
metadata: {name: home}
spec:
  defaultChildWorkspaceType: {name: universal, path: root}
  limitAllowedParents:
    types: [{name: homebucket, path: root}]
