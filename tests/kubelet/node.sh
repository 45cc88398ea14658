# shellcheck shell=bash disable=SC2154 # hack/lib.sh sets $cache.
# Starts containerd and a kubelet. Sourced inside the test's own namespaces.

# start_node WORK ADDRESS
start_node() {
  local work=$1 address=$2 setting
  # The kubelet would set these for the whole machine.
  for setting in kernel/panic=10 kernel/panic_on_oops=1 vm/overcommit_memory=1; do
    echo "${setting#*=}" >"$work/sysctl-${setting//\//-}"
    mount --bind "$work/sysctl-${setting//\//-}" "/proc/sys/${setting%=*}"
  done
  mount -t tmpfs tmpfs /run
  mount -t tmpfs tmpfs /var/log
  mount -t tmpfs tmpfs /var/lib
  mount --make-rshared /var/lib

  mkdir -p "$work/cni"
  cat >"$work/cni/pods.conflist" <<JSON
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "ptp",
  "ipam": {"type": "host-local", "subnet": "10.201.0.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}
JSON
  cat >"$work/containerd.toml" <<TOML
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "burstline.test/busybox:1"
restrict_oom_score_adj = true
disable_hugetlb_controller = true
disable_apparmor = true
cni = { bin_dir = "$cache/debian/containernetworking-plugins/usr/lib/cni", conf_dir = "$work/cni" }
[plugins."io.containerd.internal.v1.opt"]
path = "$work/opt"
TOML
  containerd --config "$work/containerd.toml" >"$work/containerd.log" 2>&1 &
  await "containerd" ctr version
  busybox_image "$work/busybox"
  ctr -n k8s.io images import "$work/busybox/image.tar" >/dev/null

  cat >"$work/kubelet.yaml" <<YAML
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: $address
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
makeIPTablesUtilChains: false
resolvConf: ""
imageGCHighThresholdPercent: 100
evictionHard: {nodefs.available: 0%, imagefs.available: 0%, nodefs.inodesFree: 0%}
YAML
  kubelet --config "$work/kubelet.yaml" --kubeconfig "$KUBECONFIG" --hostname-override real --node-ip "$address" \
    >"$work/kubelet.log" 2>&1 &
  await "the node" kubectl wait --for condition=Ready node/real --timeout 1s
}

# Static busybox serves as the sandbox and as the tasks' image.
busybox_image() {
  local tool
  mkdir -p "$1/root/bin"
  cp "$(command -v busybox)" "$1/root/bin"
  for tool in sh sleep true; do ln -s busybox "$1/root/bin/$tool"; done
  tar -C "$1/root" -cf "$1/layer.tar" .
  cat >"$1/config.json" <<JSON
{"architecture": "$(dpkg --print-architecture)", "os": "linux", "config": {"Cmd": ["/bin/sleep", "86400"], "Env": ["PATH=/bin"]},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum "$1/layer.tar" | cut -d' ' -f1)"]}}
JSON
  echo '[{"Config": "config.json", "RepoTags": ["burstline.test/busybox:1"], "Layers": ["layer.tar"]}]' >"$1/manifest.json"
  tar -C "$1" -cf "$1/image.tar" manifest.json config.json layer.tar
}
