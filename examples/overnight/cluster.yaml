# Two own nodes of 16 cores, and a VM type that is billed by the second. The price is made up.
apiVersion: v1
kind: Node
metadata: {name: own-1}
status:
  allocatable: {cpu: "16", memory: 64Gi, pods: "110"}
---
apiVersion: v1
kind: Node
metadata: {name: own-2}
status:
  allocatable: {cpu: "16", memory: 64Gi, pods: "110"}
---
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata: {name: cloud-8}
spec:
  allocatable: {cpu: 8, memory: 32Gi}
  pricePerHour: 0.4
  billing: {increment: 1s, minimum: 60s}
  bootTime: 2m
  maxVms: 10
  namespaceSelector: {}
  provider:
    simulated: {}
