apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-job-editor
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    {{- end }}
rules:
  # Not the status: it holds the cost that maxCost is checked against.
  - {apiGroups: [burstline.dev], resources: [bagoftasksjobs], verbs: [get, list, watch, create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-job-viewer
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - {apiGroups: [burstline.dev], resources: [bagoftasksjobs], verbs: [get, list, watch]}
---
# For `burstline plan` against the cluster. Bind it with a ClusterRoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-catalog-viewer
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
rules:
  - {apiGroups: [burstline.dev], resources: [cloudvmtypes, burstvms], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [nodes], verbs: [list]}
