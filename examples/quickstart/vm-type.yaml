# A pretend VM. Its boot time and billing are scaled down, so that a whole burst fits in a minute.
apiVersion: burstline.dev/v1alpha1
kind: CloudVmType
metadata:
  name: demo-8
spec:
  allocatable: {cpu: 8, memory: 32Gi}
  pricePerHour: 6
  billing: {increment: 1m}
  bootTime: 4s
  maxVms: 8
  namespaceSelector: {}
  provider:
    simulated: {}
