{{- $karpenter := has "karpenter" .Values.providers }}
{{- $simulated := has "simulated" .Values.providers }}
{{- $clusterApi := has "clusterApi" .Values.providers -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
rules:
  - {apiGroups: [burstline.dev], resources: [bagoftasksjobs], verbs: [get, list, watch, delete]}
  - {apiGroups: [burstline.dev], resources: [cloudvmtypes, rentbudgets], verbs: [list, watch]}
  - {apiGroups: [burstline.dev], resources: [bagoftasksjobs/status, cloudvmtypes/status, rentbudgets/status], verbs: [patch]}
  - {apiGroups: [burstline.dev], resources: [burstvms], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [nodes, namespaces], verbs: [list, watch]}
  - {apiGroups: [""], resources: [resourcequotas, persistentvolumeclaims, persistentvolumes], verbs: [list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [list, watch]}
  - {apiGroups: [apps], resources: [daemonsets], verbs: [list, watch]}
  - {apiGroups: [resource.k8s.io], resources: [deviceclasses, resourceslices, resourceclaims], verbs: [list, watch]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  - {apiGroups: [burstline.dev], resources: [storerequests, clusterstorerequests, quoterequests], verbs: [get, list, watch, delete]}
  - {apiGroups: [burstline.dev], resources: [storerequests/status, clusterstorerequests/status, quoterequests/status], verbs: [patch]}
  {{- if .Values.store }}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  {{- end }}
  {{- if .Values.plainJobs }}
  - {apiGroups: [batch], resources: [jobs], verbs: [list, watch]}
  - {apiGroups: [batch], resources: [jobs/status], verbs: [patch]}
  # A Job that is deleted in the foreground waits for its pods.
  - {apiGroups: [batch], resources: [jobs/finalizers], verbs: [update]}
  {{- end }}
  {{- if or .Values.plainJobs (include "burstline.hasRuns" .) }}
  # Naming an object's owner takes the right to delete it.
  - {apiGroups: [burstline.dev], resources: [jobrecords], verbs: [list, watch, create, patch, delete]}
  {{- end }}
  {{- if include "burstline.hasRuns" . }}
  - {{ include "burstline.pauseRule" . }}
  {{- end }}
  {{- if .Values.providers }}
  # Rented nodes are labelled, cordoned and removed.
  - {apiGroups: [""], resources: [nodes], verbs: [patch, delete]}
  {{- end }}
  {{- if $karpenter }}
  - {apiGroups: [karpenter.sh], resources: [nodeclaims], verbs: [get, list, create, patch, delete]}
  {{- end }}
  {{- if $simulated }}
  - {apiGroups: [""], resources: [nodes], verbs: [get, create]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: burstline
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: burstline}
{{ include "burstline.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
rules:
  # RBAC cannot limit a create to one name.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [burstline], verbs: [get, update]}
  - {apiGroups: [""], resources: [configmaps], verbs: [create]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [burstline-ledger, burstline-history], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [burstline-control], verbs: [list, watch, patch]}
  {{- if $simulated }}
  # A simulated VM is a ConfigMap.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, list, update, delete]}
  {{- end }}
  {{- if and $clusterApi .Values.clusterApi.kubeconfigSecrets }}
  - {apiGroups: [""], resources: [secrets], resourceNames: {{ toJson .Values.clusterApi.kubeconfigSecrets }}, verbs: [get]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: burstline}
{{ include "burstline.subjects" . }}
{{- if $karpenter }}
---
# Only an Event says why Karpenter deleted a NodeClaim, and those of cluster-scoped objects are in this namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: burstline-nodeclaim-events
  namespace: default
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [events], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: burstline-nodeclaim-events
  namespace: default
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: burstline-nodeclaim-events}
{{ include "burstline.subjects" . }}
{{- end }}
{{- range $namespace := ternary .Values.clusterApi.namespaces list $clusterApi }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: burstline-machines
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "burstline.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [cluster.x-k8s.io], resources: [machines], verbs: [get, list, create, delete]}
  - {apiGroups: {{ toJson $.Values.clusterApi.apiGroups }}, resources: ["*"], verbs: [get, create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: burstline-machines
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "burstline.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: burstline-machines}
{{ include "burstline.subjects" $ }}
{{- end }}
