# The image that you built from the Dockerfile. It is required.
image: ""
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# One StatefulSet for each. The shard "root" must stay. Any key of shardDefaults can be set for a single shard.
shards:
  root: {}

shardDefaults:
  # For workspaces to select, such as {region: eu}.
  labels: {}
  maxWorkspaces: 250000
  # Without servers the shard embeds etcd, and can have one replica only. Each shard needs an etcd cluster of its own.
  etcdServers: []
  # A Secret with ca.crt, tls.crt and tls.key for those servers.
  etcdTLSSecret: ""
  replicas: 1
  storage: 20Gi
  storageClassName: ""
  resources:
    requests: {cpu: 500m, memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# Where users reach the installation: an address that passes TLS through to the Service named after the release.
# Without it, URLs name that Service, and so work inside the Kubernetes cluster only.
externalURL: ""
serviceType: ClusterIP

# Flags, volumes and mounts for every shard, such as --authentication-config and its file.
extraArgs: []
extraVolumes: []
extraVolumeMounts: []

# The chart makes a CA and an admin's token at the first install, and reads them back at each upgrade. Tools that only
# render templates cannot read back: for them, name a Secret of your own. docs/shards.md lists its keys.
credentialsSecret: ""
