apiVersion: tenancy.kcp.io/v1alpha1
kind: Workspace
metadata: {name: acme}
spec: {type: {name: organization, path: root}}
