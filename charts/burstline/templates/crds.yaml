{{- /* Helm never upgrades what is in a chart's crds folder, so these are templates. */ -}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-wave" "-1") }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
