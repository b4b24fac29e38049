{{- if not .Values.credentialsSecret }}
{{- $name := include "arbor.credentialsSecret" . }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "arbor.labels" . | nindent 4 }}
  annotations:
    # The volumes outlive the release too, and their shards trust this CA alone.
    helm.sh/resource-policy: keep
data:
{{- if $kept }}
  {{- toYaml $kept | nindent 2 }}
{{- else }}
  {{- $ca := genCA (printf "%s.%s" .Release.Name .Release.Namespace) 3650 }}
  {{- $token := randAlphaNum 40 }}
  {{- $cluster := dict "server" (printf "%s/clusters/root" (include "arbor.serviceURL" (list . (printf "%s-root" .Release.Name)))) "certificate-authority-data" (b64enc $ca.Cert) }}
  ca.crt: {{ b64enc $ca.Cert }}
  ca.key: {{ b64enc $ca.Key }}
  tokens.csv: {{ printf "%s,installer,installer,system:kcp:admin\n" $token | b64enc }}
  kubeconfig: {{ dict "apiVersion" "v1" "kind" "Config" "current-context" "root"
    "clusters" (list (dict "name" "root" "cluster" $cluster))
    "users" (list (dict "name" "installer" "user" (dict "token" $token)))
    "contexts" (list (dict "name" "root" "context" (dict "cluster" "root" "user" "installer"))) | toYaml | b64enc }}
{{- end }}
{{- end }}
