# A render: tasks 0 to 899 are ordinary frames, and 900 to 999 slow ones in high quality.
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata:
  name: render
spec:
  deadline: 12h
  maxCost: 25
  tasks:
    - count: 900
      runtime: 10m
    - count: 100
      runtime: 1h30m
      args: [--quality, high]
  template:
    spec:
      containers:
        - name: render
          image: registry.example/render:1
          command: [render, --frame, $(JOB_COMPLETION_INDEX), --out, /frames]
          resources:
            requests: {cpu: 1, memory: 1536Mi}
          volumeMounts: [{name: frames, mountPath: /frames}]
      # Rented nodes come and go, so results belong on storage that every node can reach.
      volumes:
        - name: frames
          persistentVolumeClaim: {claimName: frames}
