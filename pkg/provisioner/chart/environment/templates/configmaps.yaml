apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-agent
  {{- include "marks" . | nindent 2 }}
data:
  agent.json: {{ include "data" (mustToJson .Values.agent.settings) }}
{{- if .Values.files }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-files
  {{- include "marks" . | nindent 2 }}
data:
  {{- range $i, $file := .Values.files }}
  file-{{ $i }}: {{ include "data" $file.content }}
  {{- end }}
{{- end }}
