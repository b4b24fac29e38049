{{- with .Values.certificate.issuer }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $.Release.Name }}-tls
  {{- include "marks" $ | nindent 2 }}
spec:
  secretName: {{ $.Release.Name }}-tls
  secretTemplate:
    labels:
      arbor.dev/environment-uid: {{ quote $.Values.environmentUID }}
  dnsNames: {{ include "data" $.Values.certificate.dnsNames }}
  duration: {{ quote $.Values.certificate.lifetime }}
  usages: [digital signature, server auth, client auth]
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {{ include "data" . }}
{{- else }}
# The provisioner adds the data as it applies this, so that no key is in the release's history.
apiVersion: v1
kind: Secret
metadata:
  name: {{ .Release.Name }}-tls
  {{- include "marks" . | nindent 2 }}
{{- end }}
