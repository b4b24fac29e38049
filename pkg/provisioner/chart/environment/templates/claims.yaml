{{- range .Values.claims }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "data" .name }}
  labels: {{- include "labels" $ | nindent 4 }}
  annotations:
    {{- include "annotations" $ | nindent 4 }}
    # Only deleting the Environment removes a volume.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- if hasKey . "storageClassName" }}
  storageClassName: {{ include "data" .storageClassName }}
  {{- end }}
  resources:
    requests:
      storage: {{ include "data" .size }}
{{- end }}
