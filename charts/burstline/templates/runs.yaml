{{- if and (include "burstline.hasRuns" .) (dig "admissionPolicy" false (.Values.runs | default dict)) }}
{{- $apis := .Capabilities.APIVersions }}
{{- $version := "" }}
{{- if $apis.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}
{{- $version = "v1" }}
{{- else if $apis.Has "admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy" }}
{{- $version = "v1beta1" }}
{{- else if and (not ($apis.Has "v1/Pod")) (semverCompare ">=1.36.0-0" .Capabilities.KubeVersion.Version) }}
{{- /* With no cluster to ask, Helm knows of no kinds, and Kubernetes' version must do. */}}
{{- $version = "v1" }}
{{- else }}
{{- fail (print "runs.admissionPolicy needs MutatingAdmissionPolicy, which this API server (" .Capabilities.KubeVersion.Version
  ") does not serve. Use Kubernetes 1.36 or later. On 1.34 or 1.35, start the API server with"
  " --feature-gates=MutatingAdmissionPolicy=true and --runtime-config=admissionregistration.k8s.io/v1beta1=true."
  " Or set runs.admissionPolicy to false, and let each tool give its pods the scheduling gate burstline.dev/planned.") }}
{{- end }}
# It has no parameter. Once a binding to a ConfigMap has been deleted, an API server never sees a change to one again.
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicy
metadata:
  name: burstline-runs
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  # A webhook that comes later may add the deadline.
  reinvocationPolicy: IfNeeded
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
    namespaceSelector:
      matchLabels: {burstline.dev/runs: "true"}
    objectSelector: {}
    matchPolicy: Equivalent
  matchConditions:
    - name: has-no-node
      expression: object.spec.?nodeName.orValue('') == ''
    - name: lacks-the-gate
      expression: >-
        !object.spec.?schedulingGates.orValue([]).exists(gate, gate.name == 'burstline.dev/planned')
    - name: is-not-a-task
      expression: >-
        !['job', 'task', 'attempt'].all(key, ('burstline.dev/' + key) in object.metadata.?labels.orValue({}))
    - name: has-no-owner-that-places-it
      expression: >-
        !object.metadata.?ownerReferences.orValue([]).exists(owner, owner.kind in ['DaemonSet', 'BagOfTasksJob'])
    # These are the pods that lift gates.
    - name: is-not-the-charts
      expression: >-
        request.namespace != '{{ .Release.Namespace }}' ||
        !(object.spec.?serviceAccountName.orValue('') in ['burstline', 'burstline-keeper', 'burstline-handover'])
  variables:
    # A match condition cannot see the namespace. Its default is not for services, which never end.
    - name: hasDeadline
      expression: >-
        'burstline.dev/deadline' in object.metadata.?annotations.orValue({}) ||
        (has(namespaceObject.metadata.annotations) && 'burstline.dev/deadline' in namespaceObject.metadata.annotations &&
        object.spec.?restartPolicy.orValue('Always') != 'Always')
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          !variables.hasDeadline ? [] : has(object.spec.schedulingGates)
          ? [JSONPatch{op: 'add', path: '/spec/schedulingGates/-', value: {'name': 'burstline.dev/planned'}}]
          : [JSONPatch{op: 'add', path: '/spec/schedulingGates', value: [{'name': 'burstline.dev/planned'}]}]
---
# A drain adds matchResources that match nothing. The chart must not set that field, or an upgrade would undo this.
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: burstline-runs
  labels:
    {{- include "burstline.labels" . | nindent 4 }}
spec:
  policyName: burstline-runs
{{- end }}
