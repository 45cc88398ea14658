image:
  # Required. No image is published: build and push one with hack/image.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
# What the pods of jobs with tasksPerPod copy the launcher from. Defaults to the controller's image.
launcherImage: ""

# One leads, and the others stand by.
replicas: 2

# The providers that may be rented from: karpenter, ec2, clusterApi, simulated. RBAC follows this list.
providers: []
# A label selector for the nodes that are free to use, such as "!karpenter.sh/nodepool". Empty selects all.
ownNodes: ""
# Runs the Jobs whose managedBy is burstline.dev/controller. Whoever can create a Job can then rent.
plainJobs: true
# A ceiling on the summed hourly price of all VMs. null is none.
maxRentPerHour: null
# The share of missed deadlines that margins aim for. Less is safer and costs more.
risk: 0.003
# best, paper or ffd.
algorithm: best
# The most calls a second to the API server.
apiQps: 300
# text or json.
logFormat: json

# CloudVmType specs, by name.
vmTypes: {}
# RentBudget specs, by name, such as lab: {namespaceSelector: {matchLabels: {team: lab}}, perMonth: 500}.
rentBudgets: {}

clusterApi:
  # The namespaces of this cluster in which Machines may be made.
  namespaces: []
  # The API groups of the templates, and of their clones.
  apiGroups: [infrastructure.cluster.x-k8s.io, bootstrap.cluster.x-k8s.io]
  # The Secrets in the release's namespace that hold management clusters' kubeconfigs.
  kubeconfigSecrets: []

crds:
  # The CRDs are upgraded with the release, and kept when it is uninstalled.
  install: true

rbac:
  # Lets namespace editors submit jobs, and viewers see them, through the built-in roles.
  aggregate: true
  # The subjects that may read every RentBudget, and so see what their team has left.
  budgetViewers:
    - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
  # The subjects that may read all that `burstline plan` needs. That includes every pod's spec, and the ledger and
  # the history, which have every namespace's spend and run times.
  planners: []

serviceAccount:
  # Such as eks.amazonaws.com/role-arn.
  annotations: {}

drain:
  # Releases every VM before an uninstall, which fails if that does.
  onUninstall: true
  timeout: 4m

# Among 2,000 nodes and 50,000 pods it needs about 140 MiB. The limit leaves room for jobs and larger clusters.
resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 1Gi}
extraEnv: []
extraEnvFrom: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
# By default the replicas prefer different nodes.
affinity: {}
priorityClassName: ""

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # BurstlineSpendHigh fires above this summed hourly price.
  rentPerHourThreshold: 10
  # BurstlineBudgetNearlySpent fires when this share of a RentBudget is spent or held.
  budgetUsedThreshold: 0.9
dashboard:
  enabled: false
  # What Grafana's sidecar looks for.
  labels: {grafana_dashboard: "1"}
