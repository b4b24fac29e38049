apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-agent
  {{- include "marks" . | nindent 2 }}
spec:
  selector:
    arbor.dev/canonical-id: {{ quote .Release.Name }}
  ports:
  - {name: grpc, port: {{ int .Values.agent.port }}, targetPort: agent}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ quote .Release.Name }}
  {{- include "marks" . | nindent 2 }}
spec:
  clusterIP: None
  # An init script may need the pod's own name.
  publishNotReadyAddresses: true
  selector:
    arbor.dev/canonical-id: {{ quote .Release.Name }}
