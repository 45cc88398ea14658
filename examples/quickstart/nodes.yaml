# Two simulated nodes, which stand for a cluster's own. KWOK runs them, so no container starts.
apiVersion: v1
kind: Node
metadata:
  name: own-1
  annotations: {kwok.x-k8s.io/node: fake}
status:
  allocatable: {cpu: "4", memory: 16Gi, pods: "110"}
---
apiVersion: v1
kind: Node
metadata:
  name: own-2
  annotations: {kwok.x-k8s.io/node: fake}
status:
  allocatable: {cpu: "4", memory: 16Gi, pods: "110"}
