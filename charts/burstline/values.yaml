image:
  # Required. No image is published: build and push one with hack/image.
  repository: ""
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
# What the pods of jobs with tasksPerPod copy the launcher from. Defaults to the controller's image.
launcherImage: ""
# The architectures that it is built for, such as [amd64, arm64]. Defaults to those of the controller's image.
launcherArchitectures: []

# One leads, and the others stand by.
replicas: 2

# The providers that may be rented from: karpenter, ec2, clusterApi, simulated. RBAC follows this list.
providers: []
# A label selector for the nodes that are free to use, such as "!karpenter.sh/nodepool". Empty selects all.
ownNodes: ""
# Runs the Jobs whose managedBy is burstline.dev/controller. Whoever can create a Job can then rent.
plainJobs: true
runs:
  # Plans the pods of workflow tools that have the scheduling gate burstline.dev/planned. Whoever can create a pod can
  # then rent. With false, that gate is lifted from them.
  enabled: true
  # Puts that gate on pods that have a deadline, in namespaces with the label burstline.dev/runs=true.
  # It needs Kubernetes 1.36, or 1.34 with the beta of MutatingAdmissionPolicy turned on.
  admissionPolicy: false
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

# Where to keep tasks' logs and results, and jobs' rows: s3://BUCKET/PREFIX, gs://BUCKET or az://CONTAINER, with
# credentials in extraEnv or from the service account. file:///store keeps them on the volume below. Empty keeps none.
store: ""
# How long logs and results stay there after a job's last task.
keepLogs: 30d
storeVolume:
  # A claim in the release's namespace. Without one, the chart makes a claim, which stays after an uninstall.
  existingClaim: ""
  size: 10Gi
  # Empty is the cluster's default class.
  storageClassName: ""
  # With ReadWriteOnce the replicas share a node. ReadWriteMany lets them spread.
  accessMode: ReadWriteOnce

# CloudVmType specs, by name.
vmTypes: {}
# What the types share. A type's own fields are merged over these, but its lists and namespaceSelector replace them.
vmTypeDefaults: {}
# RentBudget specs, by name, such as lab: {namespaceSelector: {matchLabels: {team: lab}}, perMonth: 500}.
rentBudgets: {}

keeper:
  # A small pod that keeps the cluster's types and budgets equal to those above. They cannot be set without it.
  enabled: true
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}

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
  # The subjects that may read all that `burstline plan --local` needs. That includes every pod's spec, and the
  # ledger and the history, which have every namespace's spend and run times.
  planners: []

serviceAccount:
  # Such as eks.amazonaws.com/role-arn.
  annotations: {}

drain:
  # Releases every VM and lifts the gates of workflows' pods before an uninstall, which fails if that does.
  onUninstall: true
  timeout: 4m
  # Set it to true if Argo CD applies the chart, which then drains by a finalizer. null is true if Argo CD renders the
  # chart for the cluster that it runs in.
  underArgoCd: null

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
# By default the chart makes a class that no other can outrank, but for Kubernetes' own. Yours must be above every job's.
priorityClassName: ""
# Added to the pods' securityContext. They run as the image's user, which is not root, unless the cluster assigns one.
podSecurityContext: {}

# The label that tells clusters apart, if several share a data source. The alerts and the dashboard group by it.
clusterLabel: cluster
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
