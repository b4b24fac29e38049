{{- range $name, $overrides := .Values.shards }}
{{- $shard := deepCopy $.Values.shardDefaults }}
{{- range $key, $value := $overrides }}{{ $_ := set $shard $key $value }}{{ end }}
{{- $fullName := printf "%s-%s" $.Release.Name $name }}
{{- $isRoot := eq $name "root" }}
{{- $replicas := int $shard.replicas }}
{{- if and (gt $replicas 1) (not $shard.etcdServers) }}
  {{- fail (printf "shard %s has %d replicas, which need etcdServers to share" $name $replicas) }}
{{- end }}
{{- if gt (len $fullName) 52 }}
  {{- fail (printf "%s is longer than the 52 characters that a StatefulSet's name can have; shorten the release's or the shard's name" $fullName) }}
{{- end }}
{{- $labels := printf "%s\napp.kubernetes.io/component: shard-%s" (include "arbor.labels" $) $name }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $fullName }}
  labels: {{- $labels | nindent 4 }}
spec:
  # A shard gets ready once the others reach it, so they must be able to before.
  publishNotReadyAddresses: {{ le $replicas 1 }}
  selector: {{- $labels | nindent 4 }}
  ports:
    - {name: https, port: 6443, targetPort: https}
{{- if gt $replicas 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $fullName }}
  labels: {{- $labels | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- $labels | nindent 6 }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $fullName }}
  labels: {{- $labels | nindent 4 }}
spec:
  serviceName: {{ $fullName }}
  replicas: {{ $replicas }}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      imagePullSecrets: {{ toJson $.Values.imagePullSecrets }}
      nodeSelector: {{ toJson $shard.nodeSelector }}
      tolerations: {{ toJson $shard.tolerations }}
      affinity: {{ toJson $shard.affinity }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $labels | nindent 14 }}
      {{- if not $isRoot }}
      initContainers:
        # Once the invitation is on the volume this asks nobody, so a shard restarts while root is down.
        - name: invite
          {{- include "arbor.container" $ | nindent 10 }}
          resources: {{ toJson $shard.resources }}
          args:
            - shard
            - invite
            - {{ quote $name }}
            - --if-needed
            - --ttl=24h
            - --kubeconfig=/etc/arbor/inviter/kubeconfig
            - --output=/data/invitation.kubeconfig
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: inviter, mountPath: /etc/arbor/inviter, readOnly: true}
      {{- end }}
      containers:
        - name: arbor
          {{- include "arbor.container" $ | nindent 10 }}
          resources: {{ toJson $shard.resources }}
          args:
            - start
            - --root-directory=/data/arbor
            - --bind-address=0.0.0.0
            - --shard-base-url={{ include "arbor.serviceURL" (list $ $fullName) }}
            - {{ printf "--shard-external-url=%s" (include "arbor.externalURL" $) | quote }}
            - --shard-max-workspaces={{ int64 $shard.maxWorkspaces }}
            - --token-auth-file=/etc/arbor/credentials/tokens.csv
            {{- range $key, $value := $shard.labels }}
            - {{ printf "--shard-labels=%s=%s" $key $value | quote }}
            {{- end }}
            {{- if $isRoot }}
            - --shard-ca-cert-file=/etc/arbor/credentials/ca.crt
            - --shard-ca-key-file=/etc/arbor/credentials/ca.key
            {{- else }}
            - --join=/data/invitation.kubeconfig
            {{- end }}
            {{- with $shard.etcdServers }}
            - {{ printf "--etcd-servers=%s" (join "," .) | quote }}
            {{- end }}
            {{- if $shard.etcdTLSSecret }}
            - --etcd-cafile=/etc/arbor/etcd/ca.crt
            - --etcd-certfile=/etc/arbor/etcd/tls.crt
            - --etcd-keyfile=/etc/arbor/etcd/tls.key
            {{- end }}
            {{- range $.Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: https, containerPort: 6443}
          startupProbe:
            httpGet: {path: /livez, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /livez, port: https, scheme: HTTPS}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 5
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: credentials, mountPath: /etc/arbor/credentials, readOnly: true}
            {{- if $shard.etcdTLSSecret }}
            - {name: etcd, mountPath: /etc/arbor/etcd, readOnly: true}
            {{- end }}
            {{- range $.Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: credentials
          secret:
            secretName: {{ include "arbor.credentialsSecret" $ }}
            items:
              - {key: tokens.csv, path: tokens.csv}
              {{- if $isRoot }}
              - {key: ca.crt, path: ca.crt}
              - {key: ca.key, path: ca.key}
              {{- end }}
        {{- if not $isRoot }}
        - name: inviter
          secret:
            secretName: {{ include "arbor.credentialsSecret" $ }}
            items:
              - {key: kubeconfig, path: kubeconfig}
        {{- end }}
        {{- with $shard.etcdTLSSecret }}
        - name: etcd
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- range $.Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $shard.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $shard.storage }}}
{{- end }}
