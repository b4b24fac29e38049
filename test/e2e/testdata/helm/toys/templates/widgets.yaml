{{- if not (.Capabilities.APIVersions.Has "example.com/v1/Widget") }}
{{- fail "discovery does not show the chart's own CRD" }}
{{- end }}
apiVersion: example.com/v1
kind: Widget
metadata:
  name: {{ .Release.Name }}
spec:
  color: {{ .Values.color }}
{{- if .Values.spare }}
---
apiVersion: example.com/v1
kind: Widget
metadata:
  name: {{ .Release.Name }}-spare
spec:
  color: {{ .Values.color }}
{{- end }}
