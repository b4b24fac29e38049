# Any shard takes any request, so the front is a plain Service over all of them.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "arbor.labels" . | nindent 4 }}
spec:
  type: {{ .Values.serviceType }}
  selector: {{- include "arbor.labels" . | nindent 4 }}
  ports:
    - {name: https, port: 6443, targetPort: https}
