#!/usr/bin/env bash
# Strong and weak scaling on 1, 2, 4, ... of the allocated ranks. Submit from a checkout of parwri:
#   sbatch jobs/slurm/scaling.sbatch OUTPUT [options of scripts/scaling.py]
#SBATCH --job-name=parwri-scaling
#SBATCH --ntasks=64
#SBATCH --time=02:00:00
#SBATCH --exclusive
#SBATCH --output=parwri-%j.log
set -eu
output=${1:?give the output folder}
shift

# Load your modules or environment here, or set this when you submit.
python=${PARWRI_PYTHON:-python}

exec "$python" scripts/scaling.py --output "$output" --ranks "$SLURM_NTASKS" "$@"
