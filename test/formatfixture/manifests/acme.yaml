apiVersion: tenancy.kcp.io/v1alpha1
kind: Workspace
metadata: {name: web}
spec: {type: {name: team, path: root}}
---
apiVersion: apis.kcp.io/v1alpha1
kind: APIResourceSchema
metadata: {name: v1.gadgets.example.org}
spec:
  group: example.org
  scope: Namespaced
  names: {plural: gadgets, singular: gadget, kind: Gadget, listKind: GadgetList}
  versions:
    - {name: v1, served: true, storage: true, schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}
---
apiVersion: apis.kcp.io/v1alpha2
kind: APIExport
metadata: {name: gadgets}
spec:
  resources: [{name: gadgets, group: example.org, schema: v1.gadgets.example.org, storage: {crd: {}}}]
