# shellcheck shell=bash
# Sourced by the other scripts: paths, and the tools that they build or install.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${BURSTLINE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/burstline}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}
mkdir -p "$cache"

say() { echo "$*" >&2; }
die() {
  say "error: $*"
  exit 1
}

# announce FUNCTION: says what the function's calls of those below would install or build, and does none of it.
announce() {
  local list
  list=$(is_listing=true && "$1")
  [[ -z $list ]] || say "This will first do the following. It enables no service, and its cache is $cache."$'\n'"$(awk '!seen[$0]++' <<<"$list")"
}
is_listing=false

# go_tools MODULE PACKAGE...: builds the packages pinned in hack/tools/MODULE, once, and puts them on PATH.
go_tools() {
  local module=$root/hack/tools/$1 bin package name version stamp
  bin=$cache/bin/$1-$(cat "$module/go.mod" "$module/go.sum" | cksum | cut -d' ' -f1)
  shift
  mkdir -p "$bin"
  for package in "$@"; do
    name=${package##*/}
    [[ $package == go.etcd.io/* ]] && name=etcd
    [[ $package == sigs.k8s.io/karpenter/* ]] && name=karpenter
    [[ -x $bin/$name ]] && continue
    if $is_listing; then echo "  build $package with Go, into the cache" && continue; fi
    command -v go >/dev/null || die "Go is needed to build $name: https://go.dev/dl"
    say "Building $name. The first build of all the tools takes about 15 minutes on two cores."
    version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' "$module/go.mod")
    # A program that is stamped with an empty version panics as it starts.
    stamp=${version:+-X k8s.io/component-base/version.gitVersion=$version -X k8s.io/client-go/pkg/version.gitVersion=$version}
    CGO_ENABLED=0 go -C "$module" build -trimpath -o "$bin/$name.$$" -ldflags "-s -w $stamp" "$package"
    mv "$bin/$name.$$" "$bin/$name"
  done
  export PATH=$bin:$PATH
}

need_control_plane() {
  go_tools kubernetes go.etcd.io/etcd/server/v3 sigs.k8s.io/kwok/cmd/kwok \
    k8s.io/kubernetes/cmd/{kube-apiserver,kube-controller-manager,kube-scheduler,kubectl}
}

need_helm() { go_tools kubernetes helm.sh/helm/v4/cmd/helm; }
# Helm 3 has the same name as Helm 4, so it stays off PATH, and HELM3 says where it is.
need_helm3() {
  local before=$PATH
  go_tools helm3 helm.sh/helm/v3/cmd/helm
  export HELM3=${PATH%%:*}/helm PATH=$before
}
need_crane() { go_tools kubernetes github.com/google/go-containerregistry/cmd/crane; }

# need PACKAGE:FILE...: installs the Debian packages whose command, or file, is missing. None may bring a service.
need() {
  local pair missing=() sudo=()
  for pair in "$@"; do
    [[ ${pair#*:} == /* && -e ${pair#*:} ]] || command -v "${pair#*:}" >/dev/null || missing+=("${pair%%:*}")
  done
  ((${#missing[@]})) || return 0
  if $is_listing; then echo "  install ${missing[*]} with apt-get, as root" && return; fi
  command -v apt-get >/dev/null || die "please install: ${missing[*]}"
  ((EUID == 0)) || sudo=(sudo)
  say "Installing ${missing[*]}."
  "${sudo[@]}" apt-get update -qq >&2
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >&2
}

# unpack PACKAGE: unpacks a Debian package into $cache/debian/PACKAGE, once, and puts its programs on PATH. None of its
# scripts is run, so no service is enabled, and root is not needed.
unpack() {
  local folder=$cache/debian/$1 work apt
  export PATH=$folder/usr/bin:$folder/usr/sbin:$folder/bin:$PATH
  [[ ! -d $folder ]] || return 0
  if $is_listing; then echo "  unpack Debian's $1 into the cache" && return; fi
  command -v apt-get >/dev/null || die "please install: $1"
  say "Unpacking $1."
  mkdir -p "$cache/debian"
  work=$(mktemp -d "$cache/debian/.XXXXXX")
  mkdir -p "$work/lists/partial"
  apt=(apt-get -qq -o "Dir::State::lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
  (cd "$work" && "${apt[@]}" update && "${apt[@]}" download "$1" && dpkg-deb -x ./*.deb root) >&2 ||
    { rm -rf "$work" && die "cannot download the Debian package $1"; }
  # Another script may have been quicker.
  mv -T "$work/root" "$folder" 2>/dev/null || [[ -d $folder ]]
  rm -rf "$work"
}

need_prometheus() {
  command -v prometheus >/dev/null || unpack prometheus
  # Up to Debian 12, it is in the same package.
  command -v promtool >/dev/null || $is_listing || unpack promtool
}

# What tests/kubelet runs, and pushes its image with.
need_kubelet() {
  local package
  need iproute2:ip binutils:strip ca-certificates:/etc/ssl/certs/ca-certificates.crt
  for package in containerd runc containernetworking-plugins busybox-static; do unpack "$package"; done
  need_crane
  go_tools kubernetes k8s.io/kubernetes/cmd/kubelet
}

# python_tools NAME: installs hack/tools/NAME.txt into an environment of its own, once, and puts it on PATH.
python_tools() {
  local list=$root/hack/tools/$1.txt venv
  venv=$cache/venv/$1-$(cksum <"$list" | cut -d' ' -f1)
  if [[ ! -e $venv/complete ]]; then
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:/usr/share/doc/python3-venv
    if $is_listing; then echo "  install the Python packages in hack/tools/$1.txt into the cache" && return; fi
    say "Installing the Python packages in hack/tools/$1.txt."
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r "$list" >&2
    touch "$venv/complete"
  fi
  export PATH=$venv/bin:$PATH
}

# A real S3 server. Building it would take longer than all the other tools together. WEED is empty if it cannot be had.
need_s3_server() {
  local prefix=$cache/conda/seaweedfs-4.18
  export WEED=$prefix/bin/weed
  [[ ! -x $WEED ]] || return 0
  if ! command -v micromamba >/dev/null; then WEED='' && return; fi
  if $is_listing; then echo "  install SeaweedFS from conda-forge with micromamba, into the cache" && return; fi
  say "Installing SeaweedFS."
  micromamba create --yes --quiet --prefix "$prefix" --override-channels -c conda-forge seaweedfs=4.18 >&2
}

need_rust() {
  command -v cargo >/dev/null || die "Rust is needed: https://rustup.rs"
  need build-essential:cc
}

# The build with the AWS SDK has its own folder, so that switching features never rebuilds the other.
with_ec2() { CARGO_TARGET_DIR=${CARGO_TARGET_DIR%-ec2}-ec2 "$@"; }

need_cluster_api() {
  go_tools cluster-api sigs.k8s.io/cluster-api
  if $is_listing; then return; fi
  go -C "$root/hack/tools/cluster-api" mod download sigs.k8s.io/cluster-api
  CLUSTER_API_CRDS=$(go -C "$root/hack/tools/cluster-api" list -m -f '{{.Dir}}' sigs.k8s.io/cluster-api)/config/crd/bases
  export CLUSTER_API_CRDS
}

need_isolation() { need socat:socat iproute2:ip util-linux:unshare; }

# Karpenter with its KWOK cloud.
need_karpenter() {
  need_isolation
  go_tools karpenter sigs.k8s.io/karpenter/kwok
}

# The controller of Argo Workflows. This version has known security flaws, so it is for tests alone.
need_argo() {
  need_isolation
  go_tools argo github.com/argoproj/argo-workflows/v4/cmd/workflow-controller
}

# exec_isolated PROGRAM ARGUMENT...: becomes the program, in a network namespace with only loopback. It reaches the API
# server of KUBECONFIG through a socket beside that file.
exec_isolated() {
  local server
  server=$(kubectl config view -o jsonpath='{.clusters[0].cluster.server}')
  export SERVER=${server#https://} SOCKET=$1.sock
  export -f isolated_inside isolated_outside
  cd "$(dirname "$KUBECONFIG")" || exit
  rm -f "$SOCKET"
  # The relays end with the PID namespace, however the program or this script is stopped.
  exec unshare --map-root-user --pid --fork --kill-child bash -ec 'isolated_outside "$@"' - "$@"
}

isolated_outside() {
  socat "UNIX-LISTEN:$SOCKET,fork" "TCP:$SERVER,nodelay" &
  exec unshare --net bash -ec 'isolated_inside "$@"' - "$@"
}

isolated_inside() {
  ip link set lo up
  ip address replace "${SERVER%:*}" dev lo
  socat "TCP-LISTEN:${SERVER#*:},bind=${SERVER%:*},fork,nodelay" "UNIX-CONNECT:$SOCKET" &
  until [[ -S $SOCKET && $(ss -Hltn) ]]; do sleep 0.05; done
  exec "$@"
}
