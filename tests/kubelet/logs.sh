# shellcheck shell=bash disable=SC2016,SC2154 # The tasks' shells expand their scripts, and the scenario sets $work.
# Logs and results through the chart's store, as a namespace's viewer reads them. Sourced by the scenario.

say "Keeping the logs of 300 tasks that print, fail and share pods, through a kill -9."
kubectl create serviceaccount reader
kubectl create rolebinding reader --clusterrole view --serviceaccount default:reader
cp "$KUBECONFIG" "$work/reader"
kubectl --kubeconfig "$work/reader" config set-credentials admin --token "$(kubectl create token reader)" >/dev/null
as_reader() { burstline --kubeconfig "$work/reader" "$@"; }

task='n=$JOB_COMPLETION_INDEX; echo "[$n] begins"; sleep 0.1; printf "$n ends"; [ $((n % 7)) != 3 ] || exit $((n % 5 + 1))'
common=(--image burstline.test/busybox:1 --deadline 30m --runtime 1s --cpu 200m)
# Only the leader answers this, and the API server's proxy picks any replica.
choices=$(burstline submit priced --count 10 --dry-run "${common[@]}" -- true | burstline deadlines -f - 2>&1)
[[ $choices == *free* && $choices != *note:* ]] || die "the controller priced no deadlines: $choices"
burstline submit shared --count 290 --tasks-per-pod 29 --max-parallel 3 --retries 0 "${common[@]}" \
  -- sh -c "$task" >/dev/null
burstline submit single --count 10 --retries 1 "${common[@]}" -- sh -c "$task" >/dev/null
has_results() { (($(status shared succeeded) > 0)); }
await "the first results" has_results
before=$(leader)
container=$(kubectl get -n burstline-system pod "${before%_*}" -o jsonpath='{.status.containerStatuses[0].containerID}')
ctr -n k8s.io task kill --signal KILL "${container#*//}"
is "" status shared finishTime || die "the job ended before the kill"
for job in shared single; do await "the job $job" is TasksFailed status "$job" state; done
[[ $(leader) != "$before" ]] || die "the kill did not replace the leader"
kubectl delete bot shared single
await "their pods to go" is 0 count pods -l 'burstline.dev/job in (shared, single)'

for job in shared:290 single:10; do
  for n in $(seq 0 $((${job#*:} - 1))); do
    printf '[%d] begins\n%d ends\n' "$n" "$n" >&3
    if ((n % 7 == 3)); then echo "$n,Failed,$((n % 5 + 1)),real"; else echo "$n,Succeeded,0,real"; fi
  done >"$work/results" 3>"$work/logs"
  as_reader logs "${job%:*}" >"$work/printed" || die "some logs of $job are missing"
  is "$(<"$work/logs")" cat "$work/printed" || die "the logs of $job differ: $(diff "$work/logs" "$work/printed")"
  # A failed task's message has several lines.
  as_reader tasks "${job%:*}" -o csv | grep -E '^[0-9]+,,' | cut -d, -f1,3,4,7 | diff "$work/results" - ||
    die "the results of $job differ"
done
is $'[3] begins\n3 ends' as_reader logs single 3 --attempt 1 || die "an earlier attempt is missing"
is 41 grep -c '^==> task' <(as_reader logs shared --failed) || die "not all failed tasks are shown"
as_reader logs -n strict runs 2 2>/dev/null && die "a viewer has read another namespace's log"
is broken burstline logs -n strict runs 2 || die "a task that shared a pod has lost its log"
is hello as_reader logs plain || die "a plain Job has lost its log"

say "Following a task, and keeping what it prints as its job is deleted."
burstline submit talker --count 1 "${common[@]}" -- \
  sh -c 'trap "echo stopped; sleep 2; exit 1" TERM; echo running; while :; do sleep 0.2; done' >/dev/null
as_reader logs talker 0 -f >"$work/followed" &
follower=$!
await "its first line" grep -q running "$work/followed"
kubectl delete bot talker
wait "$follower"
is $'running\nstopped' cat "$work/followed" || die "the follower got: $(<"$work/followed")"
await "its log" is $'running\nstopped' as_reader logs talker 0
[[ $(as_reader history talker) == *Deleted* ]] || die "the deleted job has no row"
