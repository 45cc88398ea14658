{{- if and .Values.drain.onUninstall .Values.providers }}
apiVersion: batch/v1
kind: Job
metadata:
  name: burstline-drain
  {{- include "burstline.metadata" . | nindent 2 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 0
  template:
    spec:
      serviceAccountName: burstline
      {{- include "burstline.pod" . | nindent 6 }}
      {{- include "burstline.priority" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: drain
          {{- include "burstline.container" . | nindent 10 }}
          resources: {{ toJson .Values.resources }}
          args: [drain, "--namespace={{ .Release.Namespace }}", "--timeout={{ .Values.drain.timeout }}"]
{{- end }}
{{- if include "burstline.hasKeeper" . }}
{{- /* Argo CD renders with a list of the cluster's APIs, and cannot look anything up. */}}
{{- $isArgoCd := .Values.drain.underArgoCd }}
{{- if kindIs "invalid" $isArgoCd }}
{{- $isArgoCd = and (.Capabilities.APIVersions.Has "argoproj.io/v1alpha1/Application") (not (lookup "v1" "Namespace" "" "kube-system")) }}
{{- end }}
---
# Up to 3.2, Argo CD ignores the hook. It deletes this first, and waits while the keeper drains and lifts the finalizer.
apiVersion: v1
kind: ConfigMap
metadata:
  name: burstline-uninstall
  {{- include "burstline.metadata" . | nindent 2 }}
  annotations: {argocd.argoproj.io/sync-wave: "1"}
  {{- if and $isArgoCd .Values.drain.onUninstall .Values.providers }}
  finalizers: [burstline.dev/drain]
  {{- end }}
{{- end }}
