# A cloud that bills by the started hour, through Cluster API. The price and the names are placeholders.
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata:
  name: hourly-8
spec:
  allocatable: {cpu: 8, memory: 30Gi}
  pricePerHour: 0.4
  billing: {increment: 1h}
  bootTime: 3m
  maxVms: 10
  namespaceSelector: {}
  nodeLabels: {kubernetes.io/arch: amd64}
  provider:
    clusterApi:
      clusterName: lab
      namespace: clusters
      version: v1.36.3
      infrastructureTemplate: {apiGroup: infrastructure.cluster.x-k8s.io, kind: HCloudMachineTemplate, name: burst-8}
      bootstrapTemplate: {apiGroup: bootstrap.cluster.x-k8s.io, kind: KubeadmConfigTemplate, name: burst}
