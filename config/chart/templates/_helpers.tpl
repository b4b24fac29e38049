{{- define "arbor.labels" -}}
app.kubernetes.io/name: arbor
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "arbor.credentialsSecret" -}}
{{ .Values.credentialsSecret | default (printf "%s-credentials" .Release.Name) }}
{{- end }}

{{/* Takes a list of the top context and a Service's name. */}}
{{- define "arbor.serviceURL" -}}
https://{{ index . 1 }}.{{ (index . 0).Release.Namespace }}.svc:6443
{{- end }}

{{- define "arbor.externalURL" -}}
{{ .Values.externalURL | default (include "arbor.serviceURL" (list . .Release.Name)) }}
{{- end }}

{{- define "arbor.container" -}}
image: {{ required "set image to the one that you built from Arbor's Dockerfile" .Values.image | quote }}
imagePullPolicy: {{ .Values.imagePullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
