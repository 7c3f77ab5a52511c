#!/bin/bash
# sbatch scripts/train.slurm events.store run
#
# One task for each GPU. Slurm sends SIGTERM two minutes before the limit; the fit saves and exits.
# Submitting the same line again resumes it, also with another number of GPUs.
#SBATCH --job-name=hawkestorch
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
set -euo pipefail

srun hawkestorch fit "$1" --out "$2" --resume \
    trainer=multi_node trainer.num_nodes="$SLURM_NNODES" trainer.devices="$SLURM_NTASKS_PER_NODE" "${@:3}"
