# A cap on the monthly rent of the whole cluster. It is tiny, so that docs/getting-started.md can reach it.
apiVersion: burstline.dev/v1alpha1
kind: RentBudget
metadata:
  name: everyone
spec:
  namespaceSelector: {}
  perMonth: 0.15
