{{- /*
Helm cannot create a resource in the same step as its CRD. So a first install creates the types from a hook, marked
as the release's own, and the next upgrade adopts them. That upgrade cannot prune a type that it never managed, so it
adopts one that has left the values with maxVms 0, and the upgrade after it prunes that.
*/ -}}
{{- $hasCrds := .Capabilities.APIVersions.Has "burstline.dev/v1alpha1/CloudVmType" }}
{{- $types := deepCopy .Values.vmTypes }}
{{- if and $hasCrds .Release.IsUpgrade }}
{{- range (lookup "burstline.dev/v1alpha1" "CloudVmType" "" "").items }}
{{- $annotations := .metadata.annotations | default dict }}
{{- if and (hasKey $annotations "helm.sh/hook") (eq (get $annotations "meta.helm.sh/release-name") $.Release.Name) (not (get $types .metadata.name)) }}
{{- $_ := set $types .metadata.name (set .spec "maxVms" 0) }}
{{- end }}
{{- end }}
{{- end }}
{{- range $name, $spec := $types }}
---
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "burstline.labels" $ | nindent 4 }}
    app.kubernetes.io/managed-by: {{ $.Release.Service }}
  {{- if and $.Values.crds.install (not $hasCrds) }}
  annotations:
    helm.sh/hook: post-install,post-upgrade
    meta.helm.sh/release-name: {{ $.Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
