# How KWOK plays the kubelet. A task's pod succeeds after its burstline.dev/expected-runtime, and a pod without
# one at once. Annotations on a pod change that:
#
#   kwok.burstline.dev/runtime: 20s         it takes this long instead
#   kwok.burstline.dev/stops-in: 20s        once it is deleted, it takes this long to stop
#   kwok.burstline.dev/outcome: fail        it exits with 1
#   kwok.burstline.dev/outcome: unpullable  it never starts, for want of its image
#   kwok.burstline.dev/outcome: rejected    the kubelet turns it down
#   kwok.burstline.dev/outcome: manual      it runs until someone else sets its status
#
# So do the pods of Jobs and of Argo's Workflows. Any other pod runs for ever, unless it has the first annotation.
#
# A task with "huge" in its item is killed for memory, unless its limit is 4Gi or more, written in Gi.
apiVersion: kwok.x-k8s.io/v1alpha1
kind: Stage
metadata: {name: node-initialize}
spec:
  resourceRef: {apiGroup: v1, kind: Node}
  selector:
    matchExpressions:
      - {key: .status.phase, operator: NotIn, values: [Running]}
  next:
    statusTemplate: |
      {{ $now := Now }}
      phase: Running
      addresses: [{type: InternalIP, address: {{ NodeIP | Quote }}}]
      daemonEndpoints: {kubeletEndpoint: {Port: {{ NodePort }}}}
      conditions:
        - {type: Ready, status: "True", reason: KubeletReady, lastHeartbeatTime: {{ $now | Quote }}, lastTransitionTime: {{ $now | Quote }}}
      {{ if not (dig "status" "allocatable" "pods" "" .) }}
      allocatable: {pods: "110"}
      {{ end }}
---
apiVersion: kwok.x-k8s.io/v1alpha1
kind: Stage
metadata: {name: pod-start}
spec:
  resourceRef: {apiGroup: v1, kind: Pod}
  selector:
    matchExpressions:
      - {key: .metadata.deletionTimestamp, operator: DoesNotExist}
      - {key: .status.phase, operator: In, values: [Pending]}
      - {key: .status.startTime, operator: DoesNotExist}
  next:
    statusTemplate: |
      {{ $now := Now }}
      {{ $unpullable := eq (dig "metadata" "annotations" "kwok.burstline.dev/outcome" "" .) "unpullable" }}
      {{ if eq (dig "metadata" "annotations" "kwok.burstline.dev/outcome" "" .) "rejected" }}
      phase: Failed
      reason: SysctlForbidden
      {{ else }}
      phase: {{ if $unpullable }}Pending{{ else }}Running{{ end }}
      {{ end }}
      startTime: {{ $now | Quote }}
      containerStatuses:
      {{ range .spec.containers }}
        - name: {{ .name | Quote }}
          image: {{ .image | Quote }}
          restartCount: 0
          ready: {{ not $unpullable }}
          {{ if $unpullable }}
          state: {waiting: {reason: ImagePullBackOff, message: no such image}}
          {{ else }}
          state: {running: {startedAt: {{ $now | Quote }}}}
          {{ end }}
      {{ end }}
---
apiVersion: kwok.x-k8s.io/v1alpha1
kind: Stage
metadata: {name: pod-end}
spec:
  resourceRef: {apiGroup: v1, kind: Pod}
  selector:
    matchExpressions:
      - {key: .metadata.deletionTimestamp, operator: DoesNotExist}
      - {key: .status.phase, operator: In, values: [Running]}
      - key: '(.metadata.ownerReferences // [])[].kind, (.metadata.annotations // {} | keys[])'
        operator: In
        values: [BagOfTasksJob, Job, Workflow, kwok.burstline.dev/runtime]
      - {key: '.metadata.annotations["kwok.burstline.dev/outcome"]', operator: NotIn, values: [manual]}
  delay:
    durationMilliseconds: 0
    durationFrom:
      expressionFrom: '.metadata.annotations["kwok.burstline.dev/runtime"] // .metadata.annotations["burstline.dev/expected-runtime"]'
  next:
    statusTemplate: |
      {{ $now := Now }}
      {{ $started := .status.startTime }}
      {{ $fails := eq (dig "metadata" "annotations" "kwok.burstline.dev/outcome" "" .) "fail" }}
      {{ $first := index .spec.containers 0 }}
      {{ $limit := dig "resources" "limits" "memory" "" $first }}
      {{ $killed := false }}
      {{ range $first.env }}{{ if and (eq .name "TASK_ITEM") (contains "huge" (toString .value)) }}
      {{ $killed = lt (float64 (trimSuffix "Gi" $limit)) 4.0 }}
      {{ end }}{{ end }}
      phase: {{ if or $fails $killed }}Failed{{ else }}Succeeded{{ end }}
      containerStatuses:
      {{ range .spec.containers }}
        - name: {{ .name | Quote }}
          image: {{ .image | Quote }}
          restartCount: 0
          ready: false
          state:
            terminated:
              exitCode: {{ if $killed }}137{{ else if $fails }}1{{ else }}0{{ end }}
              {{ if $killed }}reason: OOMKilled{{ end }}
              startedAt: {{ $started | Quote }}
              finishedAt: {{ $now | Quote }}
      {{ end }}
---
apiVersion: kwok.x-k8s.io/v1alpha1
kind: Stage
metadata: {name: pod-delete}
spec:
  resourceRef: {apiGroup: v1, kind: Pod}
  selector:
    matchExpressions:
      - {key: .metadata.deletionTimestamp, operator: Exists}
  delay:
    durationMilliseconds: 0
    durationFrom:
      expressionFrom: '.metadata.annotations["kwok.burstline.dev/stops-in"]'
  next: {delete: true}
---
apiVersion: kwok.x-k8s.io/v1alpha1
kind: ClusterLogs
metadata: {name: tasks}
spec:
  logs: [{logsFile: task.log}]
