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
      {{- include "burstline.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: drain
          {{- include "burstline.container" . | nindent 10 }}
          args: [drain, "--namespace={{ .Release.Namespace }}", "--timeout={{ .Values.drain.timeout }}"]
{{- end }}
