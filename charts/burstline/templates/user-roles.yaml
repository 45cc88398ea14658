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
  - {apiGroups: [burstline.dev], resources: [jobrecords], verbs: [get, list, watch]}
  - {apiGroups: [burstline.dev], resources: [quoterequests], verbs: [create, get, delete]}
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
  - {apiGroups: [burstline.dev], resources: [bagoftasksjobs, jobrecords], verbs: [get, list, watch]}
---
# A RoleBinding gives one namespace's logs, results and rows. A ClusterRoleBinding gives those of all.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-log-reader
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [burstline.dev], resources: [storerequests, clusterstorerequests], verbs: [create, get, delete]}
---
# The least that `burstline plan --local` needs of the cluster. Bind it with a ClusterRoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-catalog-viewer
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
rules:
  - {apiGroups: [burstline.dev], resources: [cloudvmtypes, burstvms, rentbudgets], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [nodes], verbs: [list]}
---
# Budgets are cluster-wide, so a team's own RoleBindings cannot grant this.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-budget-viewer
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
rules:
  - {apiGroups: [burstline.dev], resources: [rentbudgets], verbs: [get, list, watch]}
---
# All that `burstline plan` reads, with the Role of the same name.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-planner
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
rules:
  - {apiGroups: [burstline.dev], resources: [cloudvmtypes, rentbudgets], verbs: [list]}
  - {apiGroups: [burstline.dev], resources: [quoterequests], verbs: [create, get, delete]}
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list]}
  - {apiGroups: [""], resources: [nodes, pods, resourcequotas, persistentvolumeclaims, persistentvolumes], verbs: [list]}
  - {apiGroups: [apps], resources: [daemonsets], verbs: [list]}
  - {apiGroups: [resource.k8s.io], resources: [deviceclasses, resourceslices, resourceclaims], verbs: [list]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [list]}
  - {apiGroups: [scheduling.k8s.io], resources: [priorityclasses], verbs: [list]}
  # To find the controller's namespace.
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [burstline], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: burstline-planner
  {{- include "burstline.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [configmaps], resourceNames: [burstline-ledger, burstline-history], verbs: [get]}
{{- range $role, $subjects := dict "burstline-budget-viewer" .Values.rbac.budgetViewers "burstline-planner" .Values.rbac.planners }}
{{- with $subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $role }}
  labels:
    {{- include "burstline.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $role }}}
subjects:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.rbac.planners }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: burstline-planner
  {{- include "burstline.metadata" $ | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: burstline-planner}
subjects:
  {{- toYaml . | nindent 2 }}
{{- end }}
