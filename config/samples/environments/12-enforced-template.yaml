# A ceiling for every Environment in this workspace and below, whichever template it uses.
apiVersion: environments.arbor.dev/v1alpha1
kind: EnvironmentTemplate
metadata:
  name: ceiling
  namespace: arbor-shared
spec:
  enforced: true
  resourceBounds:
    resources:
      cpu: {max: 16}
      memory: {max: 64Gi}
      nvidia.com/gpu: {max: 4}
  primaryStorage: {maxSize: 500Gi}
