# For replays: own nodes, and a VM type to rent. The sizes and the price are made up, so put in yours.
# With --compare, --nodes 20 stands for twenty nodes like these.
apiVersion: v1
kind: Node
metadata: {name: own-1}
status:
  allocatable: {cpu: "32", memory: 128Gi}
---
apiVersion: v1
kind: Node
metadata: {name: own-2}
status:
  allocatable: {cpu: "32", memory: 128Gi}
---
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata: {name: cloud-16}
spec:
  allocatable: {cpu: 16, memory: 64Gi}
  pricePerHour: 0.8
  billing: {increment: 1s, minimum: 60s}
  bootTime: 2m
  maxVms: 100
  namespaceSelector: {}
  provider:
    simulated: {}
