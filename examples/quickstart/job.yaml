# On the eight own cores, these tasks would take 90 seconds.
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata:
  name: frames
spec:
  deadline: 75s
  maxCost: 1
  tasks:
    - count: 72
      runtime: 10s
  template:
    spec:
      containers:
        - name: render
          image: busybox:1.37
          command: [sh, -c, 'echo "frame $JOB_COMPLETION_INDEX"; sleep 10']
          resources:
            requests: {cpu: 1, memory: 1Gi}
