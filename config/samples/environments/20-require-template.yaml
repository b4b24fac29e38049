# Refuses an Environment that has no template, not even a default one. A policy holds in its own workspace only.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: environments-need-a-template
spec:
  matchConstraints:
    resourceRules:
    - apiGroups: [environments.arbor.dev]
      apiVersions: [v1alpha1]
      resources: [environments]
      # An update cannot take a template away.
      operations: [CREATE]
  validations:
  - expression: has(object.spec.templateRef)
    message: an Environment needs a template; `kubectl ws templates` lists them
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: environments-need-a-template
spec:
  policyName: environments-need-a-template
  validationActions: [Deny]
