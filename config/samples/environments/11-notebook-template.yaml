# JupyterLab, stopped when its own API has seen no activity. Only the timeout can be changed.
apiVersion: environments.arbor.dev/v1alpha1
kind: EnvironmentTemplate
metadata:
  name: notebook
  namespace: arbor-shared
spec:
  defaultImage: jupyter/base-notebook:python-3.11
  defaultResources:
    limits: {cpu: 1, memory: 2Gi}
  primaryStorage: {defaultSize: 5Gi, maxSize: 20Gi, defaultMountPath: /home/jovyan}
  defaultIdleShutdown:
    enabled: true
    idleTimeoutInMinutes: 30
    detection:
      httpGet: {port: 8888, path: /api/status, field: last_activity}
  idleShutdownOverrides: {allow: false, minIdleTimeoutInMinutes: 15, maxIdleTimeoutInMinutes: 120}
  pod:
    networkClass: isolated
