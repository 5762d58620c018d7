#!/usr/bin/env bash
# Submit one Slurm array task per subject, and a group job that waits for them all.
#
#   docs/submit_slurm.sh BIDS_DIR OUTPUT_DIR [options of hmt-bids]
#
# HMT_BIDS        the command, such as "apptainer run --bind /data /images/hmt-bids.sif" (default: hmt-bids)
# SLURM_OPTIONS   options of sbatch for both jobs
# AT_ONCE         the most tasks that run at a time (default: 50)
set -euo pipefail

if [ $# -lt 2 ]; then
    echo "usage: $0 BIDS_DIR OUTPUT_DIR [options of hmt-bids]" >&2
    exit 64
fi
bids_dir=$(realpath "$1")
output_dir=$(realpath -m "$2")
shift 2
read -ra app <<< "${HMT_BIDS:-hmt-bids}"
read -ra options <<< "${SLURM_OPTIONS:---cpus-per-task=2 --mem=8G --time=2:00:00}"

if [ "$bids_dir" -ef "$output_dir" ]; then
    echo "OUTPUT_DIR is the input folder, which is never written to. Choose another." >&2
    exit 64
fi
for word in "$@"; do
    if [[ $word == --participant[-_]label* ]]; then
        echo "The script sets --participant-label itself, to one subject for each task." >&2
        exit 64
    fi
done

# The list is fixed now, so that a subject added later cannot shift the tasks' numbers.
mapfile -t subjects < <(find -L "$bids_dir" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort)
if [ ${#subjects[@]} = 0 ]; then
    echo "$bids_dir has no sub-* folder." >&2
    exit 18
fi
mkdir -p "$output_dir/logs"

array=$(
    sbatch --parsable --job-name=hmt-bids --array="0-$((${#subjects[@]} - 1))%${AT_ONCE:-50}" \
        --output="$output_dir/logs/slurm-%A_%a.out" "${options[@]}" << SCRIPT
#!/usr/bin/env bash
subjects=(${subjects[*]@Q})
exec ${app[*]@Q} ${bids_dir@Q} ${output_dir@Q} participant ${*@Q} \\
    --participant-label "\${subjects[SLURM_ARRAY_TASK_ID]}"
SCRIPT
)
array=${array%%;*}

# afterany: the group level names the subjects that failed, where afterok would leave it waiting for ever.
group=$(
    sbatch --parsable --job-name=hmt-bids-group --dependency="afterany:$array" \
        --output="$output_dir/logs/slurm-%j.out" "${options[@]}" << SCRIPT
#!/usr/bin/env bash
exec ${app[*]@Q} ${bids_dir@Q} ${output_dir@Q} group ${*@Q}
SCRIPT
)
echo "Submitted ${#subjects[@]} subjects as job $array, and the group level as job ${group%%;*}."
