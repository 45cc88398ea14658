{{/* Lays .over on .base, in place. Maps are merged, null removes a field, and anything else replaces it. */}}
{{- define "burstline.overlay" -}}
{{- range $field, $value := .over }}
  {{- if kindIs "invalid" $value }}
    {{- $_ := unset $.base $field }}
  {{- else if kindIs "map" $value }}
    {{- if not (kindIs "map" (get $.base $field)) }}{{ $_ := set $.base $field dict }}{{ end }}
    {{- include "burstline.overlay" (dict "base" (get $.base $field) "over" $value) }}
  {{- else }}
    {{- $_ := set $.base $field $value }}
  {{- end }}
{{- end }}
{{- end }}

{{/*
Fails if .value, which is at .path in the values, has not the shape of .schema, a part of a CRD. The API server sees it
only after Helm has finished.
*/}}
{{- define "burstline.check" -}}
{{- $value := .value }}
{{- $isNumber := has (kindOf $value) (list "float64" "int64" "int") }}
{{- $fits := dict "object" (kindIs "map" $value) "array" (kindIs "slice" $value) "string" (kindIs "string" $value)
  "boolean" (kindIs "bool" $value) "number" $isNumber "integer" (and $isNumber (eq (floor $value) (float64 $value))) }}
{{- if and .schema.type (not (get $fits .schema.type)) }}
  {{- fail (printf "%s must be of type %s, and is %s" .path .schema.type (toJson $value)) }}
{{- else if and .schema.enum (not (has $value .schema.enum)) }}
  {{- fail (printf "%s must be one of %s" .path (join ", " .schema.enum)) }}
{{- else if and $isNumber (hasKey .schema "minimum") (lt (float64 $value) (float64 .schema.minimum)) }}
  {{- fail (printf "%s must be at least %v" .path .schema.minimum) }}
{{- else if .schema.items }}
  {{- range $at, $item := $value }}
    {{- include "burstline.check" (dict "value" $item "schema" $.schema.items "path" (printf "%s[%d]" $.path $at)) }}
  {{- end }}
{{- else if or .schema.properties .schema.additionalProperties }}
  {{- range $field, $inner := $value }}
    {{- $path := printf "%s.%s" $.path $field }}
    {{- $schema := $.schema.additionalProperties | default (get ($.schema.properties | default dict) $field) }}
    {{- if not $schema }}
      {{- fail (printf "%s is not a field; there are %s" $path (keys $.schema.properties | sortAlpha | join ", ")) }}
    {{- end }}
    {{- include "burstline.check" (dict "value" $inner "schema" $schema "path" $path) }}
  {{- end }}
  {{- range .schema.required }}
    {{- if not (hasKey $value .) }}{{ fail (printf "%s.%s is required" $.path .) }}{{ end }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The budgets and the types in the values, as a List in JSON. */}}
{{- define "burstline.caps" -}}
{{- $items := list }}
{{- range $kind := list
  (dict "name" "RentBudget" "key" "rentBudgets" "defaults" dict)
  (dict "name" "CloudVmType" "key" "vmTypes" "defaults" (.Values.vmTypeDefaults | default dict)) }}
  {{- $crd := $.Files.Get (printf "files/crds/%ss.yaml" (lower $kind.name)) | fromYaml }}
  {{- $schema := (first $crd.spec.versions).schema.openAPIV3Schema.properties.spec }}
  {{- range $name, $own := get $.Values $kind.key | default dict }}
    {{- $spec := dict }}
    {{- include "burstline.overlay" (dict "base" $spec "over" $kind.defaults) }}
    {{- /* Two selectors, or two providers, would not merge into what either meant. */}}
    {{- if hasKey $own "namespaceSelector" }}{{ $_ := unset $spec "namespaceSelector" }}{{ end }}
    {{- if and (kindIs "map" $own.provider) (kindIs "map" $spec.provider) $own.provider }}
      {{- range keys $spec.provider }}{{ if not (hasKey $own.provider .) }}{{ $_ := unset $spec.provider . }}{{ end }}{{ end }}
    {{- end }}
    {{- include "burstline.overlay" (dict "base" $spec "over" $own) }}
    {{- /* --set gives a fraction as text. */}}
    {{- range $field, $value := pick $spec "perMonth" "pricePerHour" "speed" }}
      {{- if and (kindIs "string" $value) (regexMatch "^[0-9]*[.]?[0-9]+$" $value) }}{{ $_ := set $spec $field (float64 $value) }}{{ end }}
    {{- end }}
    {{- include "burstline.check" (dict "value" $spec "schema" $schema "path" (printf "%s.%s" $kind.key $name)) }}
    {{- $items = append $items (dict "apiVersion" "burstline.dev/v1alpha1" "kind" $kind.name "metadata" (dict "name" $name) "spec" $spec) }}
  {{- end }}
{{- end }}
{{- toPrettyJson (dict "apiVersion" "v1" "kind" "List" "items" $items) }}
{{- end }}

{{/* Names the budgets and the types. It is empty if there are none. */}}
{{- define "burstline.capsDigest" -}}
{{- if or .Values.vmTypes .Values.rentBudgets }}{{ include "burstline.caps" . | sha256sum | trunc 16 }}{{ end }}
{{- end }}
