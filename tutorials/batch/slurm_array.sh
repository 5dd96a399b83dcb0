#!/usr/bin/env bash
#SBATCH --job-name=tmtl
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --output=tmtl-%A-%a.log
#
# One array task a site, all writing to one folder. Task 0 takes the first site.
# Usage: sbatch --array=0-2 slurm_array.sh INPUT OUT OPTIONS.toml SITE0 SITE1 SITE2
set -eu
if (($# < 4)); then
    echo "Usage: sbatch --array=0-N $0 INPUT OUT OPTIONS.toml SITE..." >&2
    exit 2
fi
input=$1 out=$2 options=$3
shift 3
sites=("$@")
task=${SLURM_ARRAY_TASK_ID:?submit this script with sbatch --array}
if ((task >= ${#sites[@]})); then
    echo "Task $task has no site: use --array=0-$((${#sites[@]} - 1))." >&2
    exit 2
fi

# exec lets tmtl receive the signal at the time limit. A requeued or resubmitted task resumes.
exec tmtl run "$input" --out "$out" --config "$options" --batch="${sites[task]}" --n-jobs "${SLURM_CPUS_PER_TASK:-1}"
