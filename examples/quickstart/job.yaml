# On the eight own cores, these tasks would take two minutes.
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata:
  name: frames
spec:
  deadline: 80s
  maxCost: 1
  tasks:
    - count: 120
      runtime: 8s
  template:
    spec:
      containers:
        - name: render
          image: busybox:1.37
          command: [sh, -c, 'echo "frame $JOB_COMPLETION_INDEX"; sleep 8']
          resources:
            requests: {cpu: 1, memory: 1Gi}
