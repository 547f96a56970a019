#!/usr/bin/env bash
# One inversion for each value of a job key, as an array:
#   sbatch --array=0-2 sweep.sbatch JOB OUTPUT stage.tv.weight 0.1 0.3 1.0
# Task i writes OUTPUT/i. Submitting again resumes the tasks that did not finish.
#SBATCH --job-name=parwri-sweep
#SBATCH --ntasks=16
#SBATCH --time=02:00:00
#SBATCH --open-mode=append
#SBATCH --output=parwri-%A-%a.log
set -eu
job=${1:?give the job file} output=${2:?give the output folder} key=${3:?give the key to vary}
shift 3
values=("$@")
task=${SLURM_ARRAY_TASK_ID:?submit with --array=0-N}
value=${values[$task]:?the array has more tasks than there are values}

# Load your modules or environment here, or set these two when you submit.
python=${PARWRI_PYTHON:-python}
read -ra launcher <<<"${PARWRI_LAUNCHER:-mpirun${SLURM_NTASKS:+ -n $SLURM_NTASKS}}"

exec "${launcher[@]}" "$python" -m parwri run "$job" --output "$output/$task" --resume --set "$key=$value"
