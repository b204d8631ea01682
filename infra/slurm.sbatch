#!/usr/bin/env bash
# Runs `switchray submit` on a Ray cluster that lasts as long as the Slurm job.
# With switchray's environment active, from a folder that the nodes share:
#   sbatch --nodes=8 infra/slurm.sbatch study/experiment.yaml [KEY=VALUE ...] [OPTION ...]
#SBATCH --job-name=switchray
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
# Two minutes before the limit, the run stops cleanly. The same command resumes it.
#SBATCH --signal=B:TERM@120
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: sbatch slurm.sbatch EXPERIMENT [OPTION ...]" >&2; exit 2; }

# A token for this job alone. It reaches the nodes in the environment, never in a command line.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
unset RAY_ADDRESS

# This script runs on the first node. Set HEAD_IP if the others reach it at another address.
head_ip=${HEAD_IP:-$(getent ahostsv4 "$SLURMD_NODENAME" | awk 'NR == 1 {print $1}')}
address=$head_ip:6379
on_whole_nodes=(srun --overlap --whole --no-kill --cpu-bind=none)

# Slurm ends these steps with the job. Each Ray counts its node's cores and GPUs itself.
"${on_whole_nodes[@]}" --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" \
    ray start --block --head --node-ip-address="$head_ip" --port=6379 \
    --include-dashboard=false --temp-dir="/tmp/ray-$SLURM_JOB_ID" > /dev/null &
head=$!
until ray health-check --address="$address" 2> /dev/null; do
    if ! kill -0 "$head" 2> /dev/null || [ "$SECONDS" -gt 300 ]; then
        echo "Ray's head did not start at $address; see its messages above." >&2
        exit 1
    fi
    sleep 2
done

others=$((SLURM_JOB_NUM_NODES - 1))
if [ "$others" -gt 0 ]; then
    # The run takes on nodes as they join, and outlives any that fail.
    "${on_whole_nodes[@]}" --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
        --kill-on-bad-exit=0 --wait=0 ray start --block --address="$address" > /dev/null &
fi

exec switchray submit "$@" --address "$address"
