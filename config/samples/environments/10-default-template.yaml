# In root, this is what everyone gets who names no template.
apiVersion: environments.arbor.dev/v1alpha1
kind: EnvironmentTemplate
metadata:
  name: standard
  namespace: arbor-shared
  labels:
    environments.arbor.dev/default-template: "true"
spec:
  defaultImage: ubuntu:24.04
  allowedImages: ["ubuntu:24.04", "python:3.13"]
  defaultResources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {cpu: 2, memory: 4Gi}
  resourceBounds:
    resources:
      cpu: {min: 500m, max: 8}
      memory: {min: 1Gi, max: 32Gi}
      nvidia.com/gpu: {min: 0, max: 4}
  primaryStorage: {defaultSize: 10Gi, minSize: 5Gi, maxSize: 100Gi, defaultMountPath: /workspace}
  defaultIdleShutdown: {enabled: true, idleTimeoutInMinutes: 60}
  idleShutdownOverrides: {allow: true, minIdleTimeoutInMinutes: 15, maxIdleTimeoutInMinutes: 480}
  baseEnv:
  - {name: LANG, value: C.UTF-8}
  envRequirements:
  - {name: TEAM_ID, required: true, regex: "^team-[a-z0-9]+$"}
  labelRequirements:
  - {key: cost-center, required: true}
