# A parameter sweep: three learning rates, each with 20 seeds. A task takes its seed from its own number.
apiVersion: burstline.dev/v1alpha1
kind: BagOfTasksJob
metadata:
  name: sweep
spec:
  deadline: 8h
  maxCost: 10
  tasks:
    - {count: 20, runtime: 40m, env: [{name: RATE, value: "0.001"}]}
    - {count: 20, runtime: 25m, env: [{name: RATE, value: "0.01"}]}
    - {count: 20, runtime: 15m, env: [{name: RATE, value: "0.1"}]}
  maxFailedTasks: 5
  ttlSecondsAfterFinished: 604800
  template:
    spec:
      containers:
        - name: train
          image: registry.example/train:1
          args: [--rate, $(RATE), --seed, $(JOB_COMPLETION_INDEX)]
          resources:
            requests: {cpu: 2, memory: 3Gi}
