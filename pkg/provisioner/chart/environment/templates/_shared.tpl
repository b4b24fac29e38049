{{- /*
data writes a value so that it stays data: as JSON on one line. JSON leaves a few
characters bare that YAML refuses or takes for a line break, so those are escaped too.
Every value that a user or a template had a hand in goes through here.
*/ -}}
{{- define "data" -}}
{{- $json := mustToJson . -}}
{{- range regexFindAll "[\u007f-\u009f\ufeff\ufffe\uffff]" $json -1 | uniq -}}
{{- $json = replace . (printf "%+q" . | trimAll "\"") $json -}}
{{- end -}}
{{- $json -}}
{{- end -}}

{{- /*
Helm adds its marks of ownership when it installs, but not to the manifest that it stores.
They are written out so that the stored manifest can be applied again as it is.
*/ -}}
{{- define "labels" -}}
app.kubernetes.io/managed-by: Helm
arbor.dev/canonical-id: {{ quote .Release.Name }}
arbor.dev/environment-uid: {{ quote .Values.environmentUID }}
{{- end -}}

{{- define "annotations" -}}
meta.helm.sh/release-name: {{ quote .Release.Name }}
meta.helm.sh/release-namespace: {{ quote .Release.Namespace }}
{{- end -}}

{{- define "marks" -}}
labels: {{- include "labels" . | nindent 2 }}
annotations: {{- include "annotations" . | nindent 2 }}
{{- end -}}
