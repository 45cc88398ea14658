# Users get quotes and read the store through the API server's proxy. This does not lead to the metrics' port.
apiVersion: v1
kind: Service
metadata:
  name: burstline-store
  namespace: {{ .Release.Namespace | quote }}
  # The ServiceMonitor selects by the chart's usual labels.
  labels: {app.kubernetes.io/part-of: burstline}
spec:
  clusterIP: None
  selector:
    {{- include "burstline.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 8081, targetPort: store}
---
# That port answers only those who have made a QuoteRequest or a StoreRequest.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: burstline-store-proxy
  {{- include "burstline.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [services/proxy], resourceNames: ["burstline-store:http"], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: burstline-store-proxy
  {{- include "burstline.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: burstline-store-proxy}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
