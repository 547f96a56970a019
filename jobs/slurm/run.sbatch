#!/usr/bin/env bash
# One inversion that outlives the wall clock:  sbatch run.sbatch JOB OUTPUT [parwri options]
#
# Before the time limit SLURM signals this script, which tells the ranks. parwri saves a
# checkpoint and exits with 3, and the job goes back into the queue to resume.
# The signal must come at least one iteration and one checkpoint ahead.
#SBATCH --job-name=parwri
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=parwri-%j.log
set -u
job=${1:?give the job file} output=${2:?give the output folder}
shift 2

# Load your modules or environment here, or set these two when you submit.
python=${PARWRI_PYTHON:-python}
read -ra launcher <<<"${PARWRI_LAUNCHER:-mpirun${SLURM_NTASKS:+ -n $SLURM_NTASKS}}"

# Some releases of srun do not inherit the CPUs of a task. But mpirun starts its one daemon on each
# node by srun too, and all ranks there would then share one task's CPUs and memory.
unset SRUN_CPUS_PER_TASK
if [ "${launcher[0]##*/}" = srun ]; then
  export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
fi

# Not every launcher passes a signal on, and Intel's dies of it. So the ranks watch for a file.
mailbox=$(mktemp -d)
trap 'rm -rf "$mailbox"' EXIT
signalled=0
trap 'signalled=1; echo SIGUSR1 >"$mailbox/new"; mv "$mailbox/new" "$mailbox/stop"' USR1
"${launcher[@]}" "$python" -m parwri run "$job" --output "$output" --resume \
  --set "run.stop_file=$mailbox/stop" "$@" &
pid=$!
# A trapped signal ends `wait` early, so wait until the launcher is really gone.
while wait "$pid"; status=$?; kill -0 "$pid" 2>/dev/null; do :; done
if [ "$signalled" = 1 ]; then
  wait "$pid"
  status=$?
fi

if [ "$status" = 3 ]; then
  echo "stopped at a checkpoint; requeueing job $SLURM_JOB_ID"
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
