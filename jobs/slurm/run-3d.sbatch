#!/usr/bin/env bash
# A 3D inversion. Submit from a checkout of parwri:
#   parwri example salt-3d
#   sbatch jobs/slurm/run-3d.sbatch salt-3d/job.toml salt-3d-output
#
# Factors fill the memory long before the cores, so this asks for whole nodes and runs few ranks
# with several threads each. `parwri check JOB --ranks N` tells what a rank needs.
#SBATCH --job-name=parwri-3d
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@3600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=parwri-%j.log
# Some releases of SLURM count the tasks only where --ntasks is given.
ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}
export PARWRI_LAUNCHER=${PARWRI_LAUNCHER:-mpirun -n $ranks --bind-to none}
exec bash jobs/slurm/run.sbatch "$@" --set "solver.threads=${SLURM_CPUS_PER_TASK:-1}"
