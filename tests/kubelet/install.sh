# shellcheck shell=bash
# Starts a cluster with one real node, and installs the chart. Sourced by the first process of tests/kubelet/run's namespaces.
# shellcheck source=hack/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../hack/lib.sh"
# shellcheck source=tests/kubelet/node.sh
source "$root/tests/kubelet/node.sh"
(($$ == 1)) || die "run tests/kubelet/run instead"
work=$1
address=10.200.0.1

await() {
  local what=$1 deadline=$((SECONDS + 600))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || die "gave up waiting for $what"
    sleep 1
  done
}

finish() {
  if (($?)); then
    tail -n 15 "$work"/{containerd,kubelet}.log >&2 || true
    kubectl get pods,bot,burstvms,events -A >&2 || true
    kubectl logs -n burstline-system -l app.kubernetes.io/name=burstline --tail 30 >&2 || true
  fi
  "$root/hack/cluster" down
}

status() { kubectl get bot "$1" -o jsonpath="{.status.$2}"; }
is() { [[ $("${@:2}") == "$1" ]]; }
leader() { kubectl get -n burstline-system lease/burstline -o jsonpath='{.spec.holderIdentity}'; }
count() { kubectl get "$@" -o name | wc -l; }

ip link set lo up
ip link add api type veth peer name unused
ip address add "$address/32" dev api
ip link set api up
export BURSTLINE_CLUSTER=kubelet-${work##*.} BURSTLINE_CLUSTER_ADDRESS=$address
trap finish EXIT
KUBECONFIG=$("$root/hack/cluster" up | tail -n 1)
export KUBECONFIG
start_node "$work" "$address"

say "Pushing the image to a registry, for the kubelet to pull."
crane registry serve --address 127.0.0.1:5000 >"$work/registry.log" 2>&1 &
await "the registry" crane catalog 127.0.0.1:5000
crane push "$work/burstline.tar" 127.0.0.1:5000/burstline:0.2.0 >/dev/null 2>&1

say "Installing the packaged chart."
server=$(kubectl config view -o jsonpath='{.clusters[0].cluster.server}')
cat >"$work/values.yaml" <<YAML
image: {repository: "127.0.0.1:5000/burstline"}
providers: [simulated]
store: file:///store
# There is no kube-proxy to serve the API server's cluster address.
extraEnv:
  - {name: KUBERNETES_SERVICE_HOST, value: $address}
  - {name: KUBERNETES_SERVICE_PORT, value: "${server##*:}"}
  - {name: AWS_EC2_METADATA_DISABLED, value: "true"}
vmTypes:
  pretend:
    allocatable: {cpu: 2}
    pricePerHour: 1
    bootTime: 1s
    maxVms: 2
    namespaceSelector: {}
    nodeLabels: {pretend: "true"}
    provider: {simulated: {}}
YAML
# No provisioner runs here, so the chart's claim finds this volume.
mkdir -m 777 "$work/store"
kubectl apply -f - <<YAML
apiVersion: v1
kind: PersistentVolume
metadata: {name: store}
spec: {capacity: {storage: 10Gi}, accessModes: [ReadWriteOnce], hostPath: {path: $work/store}}
YAML
kubectl create namespace burstline-system
kubectl label namespace burstline-system pod-security.kubernetes.io/enforce=restricted
release=(burstline "$work"/burstline-*.tgz --namespace burstline-system --values "$work/values.yaml" --wait --timeout 10m)
helm install "${release[@]}" >/dev/null
is 2 kubectl get -n burstline-system deployment/burstline -o jsonpath='{.status.readyReplicas}' || die "not two replicas"
is 2 kubectl get cloudvmtype/pretend -o jsonpath='{.spec.maxVms}' || die "the keeper has not made the type"
