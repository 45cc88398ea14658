# An ordinary Indexed Job. Burstline needs only managedBy and the annotations.
apiVersion: batch/v1
kind: Job
metadata:
  name: nightly
  annotations:
    burstline.dev/deadline: 6h
    burstline.dev/runtime: 10m
    burstline.dev/max-cost: "25"
spec:
  managedBy: burstline.dev/controller
  completionMode: Indexed
  completions: 500
  parallelism: 500
  # Without this rule, each evicted pod counts against backoffLimit, so one kubectl drain can fail the Job.
  podFailurePolicy:
    rules:
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: render
          image: busybox:1.37
          command: [sh, -c, 'echo "frame $JOB_COMPLETION_INDEX"']
          resources:
            requests: {cpu: 1, memory: 1Gi}
