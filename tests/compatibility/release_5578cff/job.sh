#!/bin/bash
# Runs an Epitune study on a Ray cluster made of this job's nodes. Submit it with sbatch.
#SBATCH --job-name=script
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --output=script-%j.log
#SBATCH --open-mode=append

cd FOLDER || exit 1

epitune=(PYTHON -m epitune)
arguments=(FOLDER/script.py first)
most_requeues=10

# The token lives only in this job's environment. The nodes start none of Ray's cloud metadata look-ups.
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
RAY_AUTH_TOKEN=$(od -An -v -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN
unset RAY_ADDRESS RAY_AUTH_TOKEN_PATH

# SLURM sends USR1 shortly before the time limit, and TERM to cancel or pre-empt the job.
study='' head='' step='' stopped=''
stop_study() { stopped=$1; [ -z "$study" ] || kill -TERM "$study" 2>/dev/null; }
stop_ray() {
  if [ -n "$step" ]; then # through SLURM, since srun would kill the nodes before they could tidy up
    scancel --signal=TERM "$SLURM_JOB_ID"
    for _ in {1..40}; do kill -0 "$step" && sleep 0.25; done
  fi
  for process in $step $head; do kill -TERM "$process" && wait "$process"; done
  step='' head=''
} 2>/dev/null
trap 'stop_study time' USR1
trap 'stop_study signal' TERM INT
trap stop_ray EXIT

# Each node offers Ray only the cores that SLURM gave it. A job of one node stays on loopback.
peer=127.0.0.1
others=$((${SLURM_JOB_NUM_NODES:-1} - 1))
if [ "$others" -gt 0 ]; then
  peer=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$SLURMD_NODENAME" | head -n 1)
  peer=$(scontrol show node "$peer" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
fi
exec 3< <(exec "${epitune[@]}" node --peer "$peer")
head=$!
read -r address <&3 || [ -n "$stopped" ] || { echo "Ray's head did not start." >&2; exit 1; }
if [ "$others" -gt 0 ] && [ -z "$stopped" ]; then
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --export=ALL --kill-on-bad-exit=0 --wait=0 \
    --no-kill ${SLURM_CPUS_PER_TASK:+--cpus-per-task="$SLURM_CPUS_PER_TASK"} "${epitune[@]}" node --head "$address" &
  step=$!
fi

status=143
if [ -z "$stopped" ]; then
  "${epitune[@]}" run --address "$address" -- "${arguments[@]}" &
  study=$!
  # A signal cuts `wait` short, so wait until the study has saved and gone.
  while kill -0 "$study" 2>/dev/null; do wait "$study"; done
  wait "$study"
  status=$?
fi
stop_ray

if [ "$stopped" = time ] && [ "$status" -ne 0 ]; then
  if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
    echo "The time limit is near. The work is saved, and the job will resume when it starts again."
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "The time limit is near, and the job has had its $most_requeues requeues. Submit it again to resume." >&2
  fi
fi
exit "$status"
