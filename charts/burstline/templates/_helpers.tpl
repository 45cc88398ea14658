{{/* The resources are cluster-wide, so a cluster has one install and its objects have fixed names. */}}
{{- define "burstline.selector" -}}
app.kubernetes.io/name: burstline
app.kubernetes.io/component: controller
{{- end }}

{{- define "burstline.labels" -}}
app.kubernetes.io/name: burstline
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "burstline.metadata" -}}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "burstline.labels" . | nindent 2 }}
{{- end }}

{{- define "burstline.subjects" -}}
subjects:
  - {kind: ServiceAccount, name: burstline, namespace: {{ .Release.Namespace | quote }}}
{{- end }}

{{/* With --reuse-values, an upgrade lacks the values that are newer than the release it starts from. */}}
{{- define "burstline.hasKeeper" -}}
{{- if dig "enabled" true (.Values.keeper | default dict) }}true{{ end }}
{{- end }}

{{- define "burstline.hasRuns" -}}
{{- if dig "enabled" true (.Values.runs | default dict) }}true{{ end }}
{{- end }}

{{/* An uninstall could leave VMs that bill, or pods behind a gate. */}}
{{- define "burstline.drains" -}}
{{- if and .Values.drain.onUninstall (or .Values.providers (include "burstline.hasRuns" .)) }}true{{ end }}
{{- end }}

{{/* Argo CD renders with a list of the cluster's APIs, and cannot look anything up. */}}
{{- define "burstline.keeperDrains" -}}
{{- $isArgoCd := .Values.drain.underArgoCd }}
{{- if kindIs "invalid" $isArgoCd }}
{{- $isArgoCd = and (.Capabilities.APIVersions.Has "argoproj.io/v1alpha1/Application") (not (lookup "v1" "Namespace" "" "kube-system")) }}
{{- end }}
{{- if and $isArgoCd (include "burstline.drains" .) }}true{{ end }}
{{- end }}

{{/* A drain pauses the policy that gates pods. */}}
{{- define "burstline.pauseRule" -}}
{apiGroups: [admissionregistration.k8s.io], resources: [mutatingadmissionpolicybindings], resourceNames: [burstline-runs], verbs: [patch]}
{{- end }}

{{- define "burstline.keeperResources" -}}
resources: {{ dig "resources" dict (.Values.keeper | default dict) | toJson }}
{{- end }}

{{/* Argo CD makes these before the controller, and deletes them after it. */}}
{{- define "burstline.early" -}}
annotations: {argocd.argoproj.io/sync-wave: "-1"}
{{- end }}

{{- define "burstline.priority" -}}
priorityClassName: {{ .Values.priorityClassName | default "burstline" | quote }}
{{- end }}

{{/* What all the chart's pods share. They name no user: the image has one, and OpenShift assigns its own. */}}
{{- define "burstline.pod" -}}
securityContext:
  {{- $security := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
  {{- mergeOverwrite $security (.Values.podSecurityContext | default dict) | toYaml | nindent 2 }}
{{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- with get $.Values $field }}
{{ $field }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{- define "burstline.image" -}}
{{- $repository := required "set image.repository to an image that hack/image has pushed; none is published" .Values.image.repository -}}
{{ printf "%s:%s" $repository (.Values.image.tag | default .Chart.AppVersion) }}
{{- end }}

{{- define "burstline.container" -}}
image: {{ include "burstline.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- with .Values.extraEnv }}
env:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.extraEnvFrom }}
envFrom:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* A file:// store is on a claim, with these settings. It is empty for any other. */}}
{{- define "burstline.storeVolume" -}}
{{- if hasPrefix "file:///" (.Values.store | default "") }}
{{- $defaults := dict "size" "10Gi" "accessMode" "ReadWriteOnce" "path" (urlParse .Values.store).path }}
{{- merge (.Values.storeVolume | default dict | deepCopy) $defaults | toYaml }}
{{- end }}
{{- end }}
