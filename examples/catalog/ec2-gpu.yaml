# A GPU type that only two namespaces may spend on. The price is a placeholder.
# NVIDIA's device plugin must tolerate burstline.dev/rented, or no VM joins: see docs/catalog.md#gpus.
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata:
  name: g6-xlarge
spec:
  allocatable: {cpu: 3920m, memory: 14Gi, nvidia.com/gpu: 1}
  pricePerHour: 0.85
  billing: {increment: 1s, minimum: 60s}
  bootTime: 3m
  maxVms: 4
  namespaceSelector:
    matchExpressions:
      - {key: kubernetes.io/metadata.name, operator: In, values: [default, ml]}
  nodeLabels:
    kubernetes.io/arch: amd64
    nvidia.com/gpu.present: "true" # The plugin's chart selects Nodes by it.
  nodeTaints:
    - {key: nvidia.com/gpu, effect: NoSchedule}
  provider:
    ec2:
      region: eu-west-1
      instanceType: g6.xlarge
      launchTemplate: {name: burstline-gpu-worker}
      tags: {kubernetes.io/cluster/lab: owned}
