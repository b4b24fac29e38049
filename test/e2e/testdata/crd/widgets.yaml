apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: widgets.example.com
spec:
  group: example.com
  scope: Namespaced
  names:
    plural: widgets
    kind: Widget
    shortNames: [wd]
    categories: [toys]
  versions:
    - name: v1
      served: true
      storage: true
      subresources: &subresources
        status: {}
        scale:
          specReplicasPath: .spec.replicas
          statusReplicasPath: .status.replicas
      selectableFields: &selectableFields
        - jsonPath: .spec.color
      additionalPrinterColumns:
        - {name: Color, type: string, jsonPath: .spec.color}
      schema: &schema
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              x-kubernetes-validations:
                - rule: self.replicas <= 10
                  message: at most ten replicas
              properties:
                color:
                  description: The paint on the widget.
                  type: string
                  pattern: ^[a-z]+$
                replicas: {type: integer, default: 1}
                serial:
                  type: string
                  maxLength: 20
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: the serial is immutable
                parts:
                  type: array
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys: [name]
                  items:
                    type: object
                    required: [name]
                    properties:
                      name: {type: string}
                template:
                  type: object
                  x-kubernetes-embedded-resource: true
                  x-kubernetes-preserve-unknown-fields: true
            status:
              type: object
              properties:
                replicas: {type: integer, minimum: 0}
    - name: v1beta1
      served: true
      storage: false
      deprecated: true
      subresources: *subresources
      selectableFields: *selectableFields
      schema: *schema
