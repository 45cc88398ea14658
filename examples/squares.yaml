apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata: {name: squares}
spec:
  deadline: 6h      # after creation, or an RFC 3339 time
  maxCost: 25       # optional; 0 means own nodes only
  tasks:
    - {count: 100, runtime: 10m}
  template:
    spec:
      containers:
        - name: task
          image: busybox:1.37
          command: [sh, -c, 'echo $((JOB_COMPLETION_INDEX * JOB_COMPLETION_INDEX))']
          resources: {requests: {cpu: 1, memory: 1Gi}}
