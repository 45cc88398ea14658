{{- define "burstline.drainJob" -}}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .name }}
  {{- include "burstline.metadata" .root | nindent 2 }}
  annotations:
    helm.sh/hook: {{ .hook }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 0
  template:
    spec:
      serviceAccountName: burstline
      {{- include "burstline.pod" .root | nindent 6 }}
      {{- include "burstline.priority" .root | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: drain
          {{- include "burstline.container" .root | nindent 10 }}
          resources: {{ toJson .root.Values.resources }}
          args: {{ toJson .args }}
{{- end }}
{{- $args := list "drain" (printf "--namespace=%s" .Release.Namespace) (printf "--timeout=%v" .Values.drain.timeout) }}
{{- if include "burstline.drains" . }}
---
{{ include "burstline.drainJob" (dict "root" . "name" "burstline-drain" "hook" "pre-delete" "args" $args) }}
{{- end }}
{{- if not (include "burstline.hasRuns" .) }}
---
# The controller lifts these gates too, but it may not be running.
{{ include "burstline.drainJob" (dict "root" . "name" "burstline-ungate" "hook" "post-upgrade,post-rollback" "args" (append $args "--gates-only")) }}
{{- end }}
{{- if include "burstline.hasKeeper" . }}
---
# Up to 3.2, Argo CD ignores the hook. It deletes this first, and waits while the keeper drains and lifts the finalizer.
apiVersion: v1
kind: ConfigMap
metadata:
  name: burstline-uninstall
  {{- include "burstline.metadata" . | nindent 2 }}
  annotations: {argocd.argoproj.io/sync-wave: "1"}
  {{- if include "burstline.keeperDrains" . }}
  finalizers: [burstline.dev/drain]
  {{- end }}
{{- end }}
