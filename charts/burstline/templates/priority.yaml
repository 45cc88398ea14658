{{- if not .Values.priorityClassName }}
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: burstline
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
  {{- include "burstline.early" . | nindent 2 }}
# The highest that anyone may define.
value: 1000000000
# On a full cluster, each upgrade would otherwise stop a running task to make room for a new pod.
preemptionPolicy: Never
description: For Burstline's own pods. If a job preempted them, its VMs would bill with no one to release them.
{{- end }}
