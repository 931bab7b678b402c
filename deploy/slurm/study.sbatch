#!/bin/bash
# Runs a study in one allocation, with a worker per task. Submit it from a shared folder:
#     sbatch study.sbatch STUDY --out FOLDER [other options of dask-rom run]
# For a study with solver.cores = N, add --cpus-per-task=N before the script's name.
#SBATCH --job-name=dask-rom
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -euo pipefail

memory=${SLURM_MEM_PER_CPU:?give the memory as --mem-per-cpu}MiB
scheduler_file=$PWD/scheduler-$SLURM_JOB_ID.json
rm -f "$scheduler_file"  # a requeued job keeps its id

dask scheduler --scheduler-file "$scheduler_file" --host "$(hostname)" --port 0 \
    --dashboard-address 127.0.0.1:0 &
scheduler=$!
# A closing scheduler dismisses its workers. SLURM ends whatever is left after the pause.
trap 'kill "$scheduler" && sleep 2; rm -f "$scheduler_file"' EXIT
until [[ -s $scheduler_file ]]; do
    kill -0 "$scheduler"  # ends the job if the scheduler could not start
    sleep 0.2
done

dask-rom run "$@" --scheduler "$scheduler_file" &
run=$!
export SRUN_CPUS_PER_TASK=${SRUN_CPUS_PER_TASK:-${SLURM_CPUS_PER_TASK:-1}}
# With --overlap the workers leave their CPUs to a solver's own srun. Without workers, the run would
# wait for minutes before it gave up.
srun --overlap dask worker --scheduler-file "$scheduler_file" --nthreads 1 \
    --memory-limit "$memory" --dashboard-address 127.0.0.1:0 --death-timeout 60 ||
    kill "$run" 2>/dev/null &
wait "$run"
