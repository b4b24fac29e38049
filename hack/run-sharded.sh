#!/usr/bin/env bash
# Runs the shards root, eu and us on three consecutive ports until Ctrl-C, or until one of them ends.
# Arguments are flags for every shard.
set -euo pipefail

arbor=${ARBOR:-bin/arbor}
data=${DATA:-.arbor-sharded}
port=${PORT:-6443}
pids=()

stop() {
  trap '' HUP INT TERM
  if ((${#pids[@]})); then kill "${pids[@]}" 2>/dev/null || true; fi
  wait
}
trap stop EXIT
trap 'exit 0' HUP INT TERM

require_running() {
  if ! kill -0 "$2" 2>/dev/null; then
    echo "shard $1 has ended; the last lines of $data/$1.log:" >&2
    tail -n 5 "$data/$1.log" >&2
    exit 1
  fi
}

start() {
  local name=$1
  shift
  : >"$data/$name.log"
  # In a process group of its own, a shard gets one signal and not two: a second would cut its shutdown short.
  set -m
  "$arbor" start --root-directory="$data/$name" --secure-port="$((port + ${#pids[@]}))" "$@" >>"$data/$name.log" 2>&1 </dev/null &
  set +m
  pids+=($!)
  until grep -q '^Arbor is ready' "$data/$name.log"; do
    require_running "$name" $!
    sleep 0.1
  done
  echo "shard $name is ready, and logs to $data/$name.log"
}

mkdir -p "$data"
kubeconfig=$(cd "$data" && pwd)/root/admin.kubeconfig
names=(root eu us)
start root "$@"
for name in "${names[@]:1}"; do
  "$arbor" shard invite "$name" --if-needed --kubeconfig="$kubeconfig" --output="$data/$name.kubeconfig" >/dev/null
  start "$name" --join="$data/$name.kubeconfig" --shard-labels="region=$name" "$@"
done
printf '\n  export KUBECONFIG=%q\n  kubectl get shards\n\nCtrl-C stops all three.\n' "$kubeconfig"

while sleep 0.5; do
  for i in "${!pids[@]}"; do require_running "${names[i]}" "${pids[i]}"; done
done
