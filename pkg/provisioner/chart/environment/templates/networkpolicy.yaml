{{- $network := .Values.network }}
# A connection needs the consent of both ends, so the narrower class decides.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ quote .Release.Name }}
  {{- include "marks" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      arbor.dev/canonical-id: {{ quote .Release.Name }}
  policyTypes: [Ingress, Egress]
  ingress:
  - from:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: {{ quote $network.provisionerNamespace }}}
      podSelector:
        matchLabels: {app.kubernetes.io/name: arbor-provisioner}
    ports:
    - {protocol: TCP, port: {{ int .Values.agent.port }}}
  {{- if ne $network.class "isolated" }}
  - from: {{- include "peers" . | nindent 4 }}
  {{- end }}
  egress:
  - to:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: {{ quote $network.dnsNamespace }}}
    ports:
    - {protocol: UDP, port: 53}
    - {protocol: TCP, port: 53}
    - {protocol: UDP, port: 5353}
    - {protocol: TCP, port: 5353}
  - to:
    - ipBlock:
        cidr: 0.0.0.0/0
        except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
    # Global unicast, which leaves out the unique local and link-local ranges.
    - ipBlock: {cidr: "2000::/3"}
    {{- range $network.allowEgressToCIDRs }}
    - ipBlock: {cidr: {{ include "data" . }}}
    {{- end }}
  {{- if ne $network.class "isolated" }}
  - to: {{- include "peers" . | nindent 4 }}
  {{- end }}

{{- define "peers" -}}
{{- $class := .Values.network.class -}}
{{- $scopes := dict "workspace" "arbor.dev/workspace" "user" "arbor.dev/owner" "organization" "arbor.dev/organization-id" -}}
- namespaceSelector: {}
  podSelector:
    {{- if eq $class "system" }}
    matchExpressions:
    - {key: arbor.dev/canonical-id, operator: Exists}
    {{- else }}
    {{- $key := get $scopes $class | required (printf "%q is no network class" $class) }}
    matchLabels:
      {{ $key }}: {{ get .Values.labels $key | required (printf "the label %s is missing" $key) | quote }}
    {{- end }}
{{- end }}
