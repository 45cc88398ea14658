{{- if and .Values.plainJobs (semverCompare "<1.32.0-0" .Capabilities.KubeVersion.Version) }}
# Kubernetes 1.31 drops a Job's managedBy unless a feature gate is on. The Job would run with no deadline and no cap.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: burstline-managed-by
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [batch], apiVersions: [v1], operations: [CREATE], resources: [jobs]}
  validations:
    - expression: >-
        has(object.spec.managedBy) || !has(object.metadata.annotations) ||
        !object.metadata.annotations.exists(key, key in ['burstline.dev/deadline', 'burstline.dev/max-cost']) ||
        (has(object.spec.template.spec.schedulingGates) &&
        object.spec.template.spec.schedulingGates.exists(gate, gate.name == 'burstline.dev/planned'))
      message: >-
        this Job has a deadline or a cap for Burstline, but no managedBy. Kubernetes 1.31 drops that field unless the
        feature gate JobManagedBy is on. Turn the gate on, or use a BagOfTasksJob
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: burstline-managed-by
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  policyName: burstline-managed-by
  validationActions: [Deny]
{{- end }}
