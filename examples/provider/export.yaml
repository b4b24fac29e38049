apiVersion: apis.kcp.io/v1alpha1
kind: APIResourceSchema
metadata:
  name: v1.greetings.example.com
spec:
  group: example.com
  names: {plural: greetings, singular: greeting, kind: Greeting}
  scope: Namespaced
  versions:
  - name: v1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - {name: Message, type: string, jsonPath: .status.message}
    schema:
      type: object
      required: [spec]
      properties:
        spec:
          type: object
          required: [whom]
          properties:
            whom: {type: string, maxLength: 100}
        status:
          type: object
          properties:
            message: {type: string}
---
apiVersion: apis.kcp.io/v1alpha2
kind: APIExport
metadata:
  name: greetings
spec:
  resources:
  - {group: example.com, name: greetings, schema: v1.greetings.example.com}
  permissionClaims:
  - resource: configmaps
    verbs: [create, patch]
    defaultSelector:
      matchLabels: {example.com/greeting: "true"}
---
# All that the provider's program needs. Bind it to the account that runs it.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: greetings-provider
rules:
- {apiGroups: [apis.kcp.io], resources: [apiexports/content], resourceNames: [greetings], verbs: ["*"]}
- {apiGroups: [apis.kcp.io], resources: [apiexportendpointslices], verbs: [list, watch]}
---
# Bind this to those who may use the API.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: greetings-consumer
rules:
- {apiGroups: [apis.kcp.io], resources: [apiexports], resourceNames: [greetings], verbs: [bind]}
