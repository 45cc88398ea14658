# One instance type on demand and on the spot market. The prices and IDs are placeholders.
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata:
  name: c7i-xlarge
spec:
  allocatable: {cpu: 3920m, memory: 6800Mi}
  pricePerHour: 0.18
  billing: {increment: 1s, minimum: 60s}
  bootTime: 90s
  maxLifetime: 24h
  maxVms: 20
  namespaceSelector: {}
  nodeLabels: {kubernetes.io/arch: amd64}
  provider:
    ec2:
      region: eu-west-1
      instanceType: c7i.xlarge
      launchTemplate: {name: burstline-worker}
      subnets: [subnet-0000000000000000a, subnet-0000000000000000b]
      tags: {team: research, kubernetes.io/cluster/lab: owned} # EKS requires the second, with its cluster's name.
---
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata:
  name: c7i-xlarge-spot
spec:
  allocatable: {cpu: 3920m, memory: 6800Mi}
  pricePerHour: 0.07
  billing: {increment: 1s, minimum: 60s}
  bootTime: 90s
  maxLifetime: 24h
  maxVms: 20
  namespaceSelector: {}
  nodeLabels: {kubernetes.io/arch: amd64}
  provider:
    ec2:
      region: eu-west-1
      instanceType: c7i.xlarge
      launchTemplate: {name: burstline-worker}
      subnets: [subnet-0000000000000000a, subnet-0000000000000000b]
      tags: {kubernetes.io/cluster/lab: owned}
      market: Spot
