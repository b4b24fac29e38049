{{- if .Values.running }}
{{- $pod := .Values.pod }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ quote .Release.Name }}
  labels:
    {{- include "labels" . | nindent 4 }}
    {{- range $key, $value := .Values.labels }}
    {{ quote $key }}: {{ include "data" $value }}
    {{- end }}
  annotations:
    {{- include "annotations" . | nindent 4 }}
    {{- range $key, $value := .Values.annotations }}
    {{ quote $key }}: {{ include "data" $value }}
    {{- end }}
spec:
  hostname: {{ quote .Release.Name }}
  subdomain: {{ quote $pod.subdomain }}
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- with $pod.pullSecret }}
  imagePullSecrets:
  - name: {{ quote . }}
  {{- end }}
  {{- with $pod.securityContext }}
  securityContext: {{ include "data" . }}
  {{- end }}
  {{- with $pod.nodeSelector }}
  nodeSelector: {{ include "data" . }}
  {{- end }}
  {{- with $pod.tolerations }}
  tolerations: {{ include "data" . }}
  {{- end }}
  initContainers:
  - name: install-agent
    image: {{ include "data" .Values.agent.image }}
    command: [/arbor-agent, install, /.arbor/bin/arbor-agent]
    # A pod needs the greater of the two, so this costs nothing and passes the same quota.
    resources: {{ include "data" .Values.container.resources }}
    securityContext:
      runAsNonRoot: true
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: {drop: [ALL]}
    volumeMounts:
    - {name: agent, mountPath: /.arbor/bin}
  containers:
  {{- with .Values.container }}
  - name: environment
    image: {{ include "data" .image }}
    command: [/.arbor/bin/arbor-agent, run, --settings=/.arbor/settings/agent.json, "--"]
    {{- with .command }}
    args: {{ include "data" . }}
    {{- end }}
    {{- with .env }}
    env: {{ include "data" . }}
    {{- end }}
    resources: {{ include "data" .resources }}
    {{- with .securityContext }}
    securityContext: {{ include "data" . }}
    {{- end }}
  {{- end }}
    terminationMessagePolicy: FallbackToLogsOnError
    ports:
    - {name: agent, containerPort: {{ int .Values.agent.port }}}
    readinessProbe:
      tcpSocket: {port: agent}
      periodSeconds: 2
    volumeMounts:
    - {name: agent, mountPath: /.arbor/bin, readOnly: true}
    - {name: settings, mountPath: /.arbor/settings, readOnly: true}
    - {name: tls, mountPath: /.arbor/tls, readOnly: true}
    {{- include "claimMounts" . }}
    {{- range $i, $file := .Values.files }}
    - {name: files, subPath: file-{{ $i }}, mountPath: {{ include "data" $file.path }}, readOnly: true}
    {{- end }}
  {{- with .Values.podman }}
    - {name: podman, mountPath: /.arbor/podman}
  - name: podman
    image: {{ include "data" .image }}
    command: [podman, system, service, --time=0, "unix:///.arbor/podman/podman.sock"]
    resources: {{ include "data" .resources }}
    {{- with .securityContext }}
    securityContext: {{ include "data" . }}
    {{- end }}
    terminationMessagePolicy: FallbackToLogsOnError
    volumeMounts:
    - {name: podman, mountPath: /.arbor/podman}
    {{- include "claimMounts" $ }}
  {{- end }}
  volumes:
  - {name: agent, emptyDir: {}}
  - {name: settings, configMap: {name: {{ .Release.Name }}-agent}}
  - {name: tls, secret: {secretName: {{ .Release.Name }}-tls}}
  {{- range $i, $claim := .Values.claims }}
  - {name: claim-{{ $i }}, persistentVolumeClaim: {claimName: {{ include "data" $claim.name }}}}
  {{- end }}
  {{- if .Values.files }}
  - name: files
    configMap:
      name: {{ .Release.Name }}-files
      items:
      {{- range $i, $file := .Values.files }}
      - {key: file-{{ $i }}, path: file-{{ $i }}, mode: {{ int $file.mode }}}
      {{- end }}
  {{- end }}
  {{- if .Values.podman }}
  - {name: podman, emptyDir: {}}
  {{- end }}
{{- end }}

{{- define "claimMounts" }}
    {{- range $i, $claim := .Values.claims }}
    - {name: claim-{{ $i }}, mountPath: {{ include "data" $claim.mountPath }}}
    {{- end }}
{{- end }}
