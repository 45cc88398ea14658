{{- if .Values.store }}
# A role that grants all of burstline.dev must not be a way to logs that Kubernetes would refuse.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: burstline-store-requests
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [burstline.dev], apiVersions: ["*"], operations: [CREATE], resources: [storerequests, clusterstorerequests]}
  validations:
    - expression: >-
        authorizer.group('').resource('pods').subresource('log')
        .namespace(has(request.namespace) ? request.namespace : '').check('get').allowed()
      reason: Forbidden
      message: only those who may get pods/log may read the store
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: burstline-store-requests
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  policyName: burstline-store-requests
  validationActions: [Deny]
{{- $volume := include "burstline.storeVolume" . | fromYaml }}
{{- if and $volume (not $volume.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: burstline-store
  {{- include "burstline.metadata" . | nindent 2 }}
  # It holds users' data, so it outlives the release.
  annotations: {helm.sh/resource-policy: keep, argocd.argoproj.io/sync-options: "Delete=false,Prune=false"}
spec:
  accessModes: [{{ $volume.accessMode }}]
  resources: {requests: {storage: {{ $volume.size | quote }}}}
  {{- with $volume.storageClassName }}
  storageClassName: {{ . | quote }}
  {{- end }}
{{- end }}
{{- end }}
