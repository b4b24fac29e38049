# Gets the default template.
apiVersion: environments.arbor.dev/v1alpha1
kind: Environment
metadata:
  name: shell
  labels:
    cost-center: "4711"
spec:
  env:
  - {name: TEAM_ID, value: team-web}
---
apiVersion: environments.arbor.dev/v1alpha1
kind: Environment
metadata:
  name: analysis
spec:
  templateRef: {name: notebook}
  desiredStatus: Stopped
  command: [start-notebook.py]
  idleShutdown: {idleTimeoutInMinutes: 90}
