#!/usr/bin/env bash
# Run fMRIPrep on this folder's corrected runs, and then give its confounds the real motion.
#
#   run_fmriprep.sh FMRIPREP_DIR [fMRIPrep's options]
#
# FMRIPREP and HMT_FMRIPREP replace the two commands, such as by "apptainer run --no-eval -B /study fmriprep.sif".
set -euo pipefail
[ $# -ge 1 ] && [ "${1#-}" = "$1" ] || { echo "usage: $0 FMRIPREP_DIR [fMRIPrep's options]" >&2; exit 64; }
here=$(cd "$(dirname "$0")" && pwd)
if unfinished=$(ls "$here/.unfinished" 2> /dev/null) && [ -n "$unfinished" ]; then
    echo "hmt-fmriprep prepare has not finished with: ${unfinished//$'\n'/ }. Run it again." >&2
    exit 66
fi
mkdir -p "$1"
out=$(cd "$1" && pwd)
shift

read -ra fmriprep <<< "${FMRIPREP:-fmriprep}"
read -ra hmt_fmriprep <<< "${HMT_FMRIPREP:-hmt-fmriprep}"
# Found out now, and not after fMRIPrep's hours.
"${hmt_fmriprep[@]}" --version > /dev/null

# Of several --derivatives, fMRIPrep keeps only the last flag's, so any of the caller's join ours.
options=() derivatives=()
while [ $# -gt 0 ]; do
    case $1 in
        --derivatives=*) derivatives+=("${1#*=}") ;;
        -d | --derivatives)
            while [ $# -gt 1 ] && [ "${2#-}" = "$2" ]; do
                derivatives+=("$2")
                shift
            done
            ;;
        *) options+=("$1") ;;
    esac
    shift
done

# fMRIPrep would keep an earlier pass's reference and transforms, which are in another frame than the corrected runs.
for folder in ${derivatives[@]+"${derivatives[@]}"}; do
    [ -e "$folder" ] || folder=${folder#*=}
    earlier=$(find -L "$folder/" -path '*/func/*' \( -name '*_boldref.nii*' -o -name '*_xfm.*' \) -print -quit 2> /dev/null) || true
    if [ -n "$earlier" ]; then
        echo "$earlier would misregister the corrected run. Give --derivatives a copy without its func folders." >&2
        exit 64
    fi
done

# Otherwise its results belong to root, and cannot be finished.
if [[ ${fmriprep[0]} == *fmriprep-docker && ! " ${fmriprep[*]} ${options[*]-} " =~ \ (-u|--user)[\ =] ]]; then
    options+=(--user "$(id -u):$(id -g)")
fi

# Subjects that did get through are finished even if another fails.
status=0
"${fmriprep[@]}" "$here/bids" "$out" participant ${options[@]+"${options[@]}"} \
    --derivatives ${derivatives[@]+"${derivatives[@]}"} "hmt=$here/precomputed" || status=$?
"${hmt_fmriprep[@]}" finish "$here" "$out"
exit "$status"
