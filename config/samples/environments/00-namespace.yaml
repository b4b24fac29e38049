# Templates in this namespace serve their workspace and every workspace below it.
apiVersion: v1
kind: Namespace
metadata:
  name: arbor-shared
