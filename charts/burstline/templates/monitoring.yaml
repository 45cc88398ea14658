{{- $cluster := .Values.clusterLabel | default "cluster" }}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: burstline
  endpoints:
    - {port: metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: burstline
  {{- include "burstline.metadata" . | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- $threshold := printf "(burstline_rent_per_hour)) > %v" .Values.prometheusRule.rentPerHourThreshold }}
  {{- $used := printf "> 0) >= %v" (.Values.prometheusRule.budgetUsedThreshold | default 0.9) }}
  {{- $rules := .Files.Get "files/alerts.yaml" | replace "(burstline_rent_per_hour)) > 10" $threshold | replace "> 0) >= 0.9" $used }}
  {{- $rules = $rules | replace "namespace: burstline-system" (printf "namespace: %q" .Release.Namespace) }}
  {{- $rules | replace "(cluster" (printf "(%s" $cluster) | fromYaml | toYaml | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: burstline-dashboard
  {{- include "burstline.metadata" . | nindent 2 }}
    {{- with .Values.dashboard.labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  burstline.json: {{ .Files.Get "files/dashboard.json" | replace "(cluster" (printf "(%s" $cluster) | replace "{{cluster}}" (printf "{{%s}}" $cluster) | toJson }}
{{- end }}
