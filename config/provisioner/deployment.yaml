# Apply this on the compute cluster, with the names of your two images. It needs the
# Secret arbor-kubeconfig, whose key "kubeconfig" holds Arbor's address and the token.
apiVersion: apps/v1
kind: Deployment
metadata: {name: arbor-provisioner, namespace: arbor-provisioner}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: arbor-provisioner}
  template:
    metadata:
      # The Environments' NetworkPolicies let pods with this label reach the agents.
      labels: {app.kubernetes.io/name: arbor-provisioner}
    spec:
      serviceAccountName: arbor-provisioner
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
      - name: provisioner
        image: arbor-provisioner:dev
        args:
        - --kubeconfig=/etc/arbor/kubeconfig
        - --agent-image=arbor-agent:dev
        - --health-address=:8081
        ports:
        - {name: health, containerPort: 8081}
        livenessProbe:
          httpGet: {path: /healthz, port: health}
        resources:
          requests: {cpu: 100m, memory: 128Mi}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        volumeMounts:
        - {name: kubeconfig, mountPath: /etc/arbor, readOnly: true}
      volumes:
      - name: kubeconfig
        secret: {secretName: arbor-kubeconfig}
