# Three jobs that are submitted together. The own nodes can do most of the work in time, but not all.
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata: {name: report}
spec:
  deadline: 2h
  tasks: [{count: 128, runtime: 20m}]
  template:
    spec:
      containers:
        - {name: task, image: registry.example/report:1, resources: {requests: {cpu: 1, memory: 2Gi}}}
---
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata: {name: render}
spec:
  deadline: 6h
  tasks: [{count: 448, runtime: 30m}]
  template:
    spec:
      containers:
        - {name: task, image: registry.example/render:1, resources: {requests: {cpu: 1, memory: 2Gi}}}
---
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata: {name: backfill}
spec:
  deadline: 10h
  tasks: [{count: 128, runtime: 45m}]
  template:
    spec:
      containers:
        - {name: task, image: registry.example/backfill:1, resources: {requests: {cpu: 1, memory: 2Gi}}}
