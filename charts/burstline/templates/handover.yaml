{{- /*
The charts of 0.1.0 listed the budgets and the types among Helm's objects, so an upgrade from one would delete them.
This hook first marks them for Helm to leave. It is rendered only while one lacks that mark.
*/ -}}
{{- $isNeeded := false }}
{{- if .Release.IsUpgrade }}
{{- range $kind := list "CloudVmType" "RentBudget" }}
{{- if $.Capabilities.APIVersions.Has (printf "burstline.dev/v1alpha1/%s" $kind) }}
{{- range (lookup "burstline.dev/v1alpha1" $kind "" "").items }}
{{- $labels := .metadata.labels | default dict }}
{{- if and (eq (get $labels "app.kubernetes.io/name") "burstline") (eq (get $labels "app.kubernetes.io/instance") $.Release.Name)
  (eq (get $labels "app.kubernetes.io/managed-by") "Helm") (ne (dig "annotations" "helm.sh/resource-policy" "" .metadata) "keep") }}
{{- $isNeeded = true }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- if and $isNeeded (include "burstline.hasKeeper" .) }}
{{- $hook := dict "helm.sh/hook" "pre-upgrade" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: burstline-handover
  {{- include "burstline.metadata" . | nindent 2 }}
  annotations: {{ toJson $hook }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-handover
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
  annotations: {{ toJson $hook }}
rules:
  - {apiGroups: [burstline.dev], resources: [cloudvmtypes, rentbudgets], verbs: [list, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: burstline-handover
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
  annotations: {{ toJson $hook }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: burstline-handover}
subjects:
  - {kind: ServiceAccount, name: burstline-handover, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: burstline-handover
  {{- include "burstline.metadata" . | nindent 2 }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "1") $hook | toJson }}
spec:
  backoffLimit: 3
  template:
    spec:
      serviceAccountName: burstline-handover
      {{- include "burstline.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: handover
          {{- include "burstline.container" . | nindent 10 }}
          {{- include "burstline.keeperResources" . | nindent 10 }}
          args: [keep, "--release={{ .Release.Name }}", --hand-over]
{{- end }}
