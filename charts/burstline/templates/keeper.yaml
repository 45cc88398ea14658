{{- /*
Helm holds the budgets and the types as text in a ConfigMap, and the keeper makes the objects. As objects of Helm's own
they could not be made in the same step as their CRDs, and a spent budget would fail an upgrade that waits.
*/ -}}
{{- if not (include "burstline.hasKeeper" .) }}
{{- if or .Values.vmTypes .Values.rentBudgets }}{{ fail "vmTypes and rentBudgets need keeper.enabled" }}{{ end }}
{{- else }}
{{- $digest := include "burstline.capsDigest" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: burstline-caps
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- include "burstline.early" . | nindent 2 }}
data:
  digest: {{ $digest | quote }}
  caps.json: |
    {{- include "burstline.caps" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: burstline-keeper
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- include "burstline.early" . | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: burstline, app.kubernetes.io/component: keeper}
  template:
    metadata:
      labels:
        {{- merge (dict "app.kubernetes.io/name" "burstline" "app.kubernetes.io/component" "keeper") .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- /* New caps make a new pod, which is ready once they are in force. So whoever waits, waits for that. */}}
        {{- merge (dict "burstline.dev/caps" $digest) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: burstline-keeper
      {{- include "burstline.pod" . | nindent 6 }}
      {{- include "burstline.priority" . | nindent 6 }}
      {{- with .Values.affinity.nodeAffinity }}
      affinity: {nodeAffinity: {{ toJson . }}}
      {{- end }}
      containers:
        - name: keeper
          {{- include "burstline.container" . | nindent 10 }}
          {{- include "burstline.keeperResources" . | nindent 10 }}
          args: [keep, "--release={{ .Release.Name }}", "--listen=:8080", "--log-format={{ .Values.logFormat }}"]
          ports:
            - {name: probes, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: probes}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: probes}
            periodSeconds: 3
            timeoutSeconds: 3
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: burstline-keeper
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- include "burstline.early" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: burstline-keeper
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
  {{- include "burstline.early" . | nindent 2 }}
rules:
  - {apiGroups: [burstline.dev], resources: [cloudvmtypes, rentbudgets], verbs: [list, create, update, delete]}
  # The controller's role owns what the keeper makes.
  - {apiGroups: [rbac.authorization.k8s.io], resources: [clusterroles], resourceNames: [burstline], verbs: [get]}
  # To see the end of a drain.
  - {apiGroups: [burstline.dev], resources: [burstvms], verbs: [list]}
  {{- if and (include "burstline.keeperDrains" .) (include "burstline.hasRuns" .) }}
  # Its drain lifts the gates of workflows' pods.
  - {apiGroups: [""], resources: [pods], verbs: [list, patch]}
  - {{ include "burstline.pauseRule" . }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: burstline-keeper
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
  {{- include "burstline.early" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: burstline-keeper}
subjects:
  - {kind: ServiceAccount, name: burstline-keeper, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: burstline-keeper
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- include "burstline.early" . | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [configmaps], resourceNames: [burstline-caps], verbs: [get]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [burstline-control, burstline-uninstall], verbs: [get, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: burstline-keeper
  {{- include "burstline.metadata" . | nindent 2 }}
  {{- include "burstline.early" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: burstline-keeper}
subjects:
  - {kind: ServiceAccount, name: burstline-keeper, namespace: {{ .Release.Namespace | quote }}}
---
# Tells whoever edits or deletes one of the keeper's objects that it will not last.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: burstline-keeper
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [burstline.dev], apiVersions: ["*"], resources: [cloudvmtypes, rentbudgets], operations: [UPDATE, DELETE]}
    objectSelector:
      matchExpressions: [{key: burstline.dev/from-values, operator: Exists}]
    namespaceSelector: {}
    matchPolicy: Equivalent
  validations:
    - expression: >-
        request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:burstline-keeper'
        || (object != null && object.spec == oldObject.spec)
      message: This comes from the chart's values, and will be put back. Change the values, or stop all rent with burstline drain.
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: burstline-keeper
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  policyName: burstline-keeper
  validationActions: [Warn]
{{- end }}
