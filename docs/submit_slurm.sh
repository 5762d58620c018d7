#!/usr/bin/env bash
# Submit one Slurm array task per subject, and a group job that waits for them all.
#
#   docs/submit_slurm.sh BIDS_DIR OUTPUT_DIR [options of hmt-bids]
#
# HMT_BIDS        the command, such as "apptainer exec -B /data /images/hmt-bids.sif hmt-bids" (default: hmt-bids)
# SLURM_OPTIONS   options of sbatch for both jobs
# AT_ONCE         the most tasks that run at a time, in each array (default: 50)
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

# Without this, `apptainer run` passes the arguments through a shell, which takes the quotes out of a contrast.
if [[ ${app[0]##*/} =~ ^(apptainer|singularity)$ && ${app[1]:-} = run ]]; then
    app=("${app[@]:0:2}" --no-eval "${app[@]:2}")
fi
if [ "$bids_dir" -ef "$output_dir" ]; then
    echo "OUTPUT_DIR is the input folder, which is never written to. Choose another." >&2
    exit 64
fi
# The participant level refuses the group's own flags, so it gets neither those nor their values.
participant=() is_for_group=
for word in "$@"; do
    case $word in
        --participant[-_]label*)
            echo "The script sets --participant-label itself, to one subject for each task." >&2
            exit 64
            ;;
        --covariates* | --session[-_]contrast*) is_for_group=yes ;;
        -*) is_for_group= ;;
    esac
    [ -n "$is_for_group" ] || participant+=("$word")
done

# The list is fixed now, so that a subject added later cannot shift the tasks' numbers.
mapfile -t subjects < <(find -L "$bids_dir" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort)
if [ ${#subjects[@]} = 0 ]; then
    echo "$bids_dir has no sub-* folder." >&2
    exit 18
fi
mkdir -p "$output_dir/logs"

# An array's indices must stay below MaxArraySize, so a large study takes several. 1001 is Slurm's default.
size=$(scontrol show config 2> /dev/null | awk '
    $1 == "MaxArraySize" { size = $3 }
    match($0, /max_array_tasks=[0-9]+/) { tasks = substr($0, RSTART + 16, RLENGTH - 16) + 0 }
    END { print (tasks && tasks < size + 0 ? tasks : size) }') || true
size=${size:-1001}
if [ "$size" = 0 ]; then
    echo "This cluster allows no job arrays (MaxArraySize is 0)." >&2
    exit 64
fi

arrays=
for ((first = 0; first < ${#subjects[@]}; first += size)); do
    some=("${subjects[@]:first:size}")
    array=$(
        sbatch --parsable --job-name=hmt-bids --array="0-$((${#some[@]} - 1))%${AT_ONCE:-50}" \
            --output="$output_dir/logs/slurm-%A_%a.out" "${options[@]}" << SCRIPT
#!/usr/bin/env bash
subjects=(${some[*]@Q})
exec ${app[*]@Q} ${bids_dir@Q} ${output_dir@Q} participant ${participant[*]@Q} \\
    --participant-label "\${subjects[SLURM_ARRAY_TASK_ID]}"
SCRIPT
    )
    arrays+=:${array%%;*}
done

# afterany: the group level names the subjects that failed, where afterok would leave it waiting for ever.
group=$(
    sbatch --parsable --job-name=hmt-bids-group --dependency="afterany$arrays" \
        --output="$output_dir/logs/slurm-%j.out" "${options[@]}" << SCRIPT
#!/usr/bin/env bash
exec ${app[*]@Q} ${bids_dir@Q} ${output_dir@Q} group ${*@Q}
SCRIPT
)
echo "Submitted ${#subjects[@]} subjects as job ${arrays#:}, and the group level as job ${group%%;*}."
