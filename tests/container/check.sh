#!/usr/bin/env bash
# Run both levels in the image as a cluster would: an unknown UID, nothing writable but the output, no
# network, and a host whose Python packages leak in.
#
#   tests/container/check.sh docker|apptainer|buildah IMAGE
#
# Apptainer runs as the caller, since that is all it can do. Buildah is for machines without an engine, and
# needs root; it cannot mount the root read-only, but the UID may write nowhere in it.
set -euo pipefail

engine=${1:?give the engine: docker, apptainer or buildah}
image=${2:?give the image}
scratch=$(mktemp -d)
container=

finish() {
    # The files belong to the container's UID, which the caller may not be allowed to clean up after.
    inside rw sh -c 'rm -rf /data/bids /out/derivatives /out/handover' || true
    [ -z "$container" ] || buildah rm "$container" > /dev/null
    rm -rf "$scratch"
}

# inside ro|rw COMMAND...: the first word says how /data is mounted.
inside() {
    local mounts=("$scratch/data:/data:$1" "$scratch/out:/out:rw" "$scratch/home:/mnt:ro")
    local variables=(PYTHONPATH=/mnt/site PYTHONUSERBASE=/mnt/.local PYTHONHOME=/mnt NUMBA_CACHE_DIR=/mnt/numba)
    shift
    case $engine in
        docker)
            docker run --rm --user 4242:4242 --read-only --network none --workdir /mnt/site --env=HOME=/mnt \
                "${mounts[@]/#/--volume=}" "${variables[@]/#/--env=}" --entrypoint "$1" "$image" "${@:2}"
            ;;
        apptainer)
            env "${variables[@]}" apptainer exec --net --network none --no-home --pwd /mnt/site \
                "${mounts[@]/#/--bind=}" "$image" env HOME=/mnt "$@"
            ;;
        buildah)
            mounts+=("$scratch/home:/tmp:ro" "$scratch/home:/var/tmp:ro")
            unshare --net buildah run --isolation chroot --user 4242:4242 --workingdir /mnt/site --env=HOME=/mnt \
                "${mounts[@]/#/--volume=}" "${variables[@]/#/--env=}" "$container" -- "$@"
            ;;
        *)
            echo "Unknown engine $engine" >&2
            return 64
            ;;
    esac
}

trap finish EXIT
mkdir -p "$scratch"/{data,out,home/site}
for module in sitecustomize numpy joblib; do
    echo "import os; print('$module leaked in from the host', flush=True); os._exit(99)" > "$scratch/home/site/$module.py"
done
chmod -R a+rX "$scratch"
chmod 777 "$scratch"/{data,out}
[ "$engine" != buildah ] || container=$(buildah from --pull-never "$image")

echo "== The conditions hold"
# shellcheck disable=SC2016  # expanded in the container
inside ro sh -c '
    for folder in / /opt/hmt-bids /data "$HOME"; do ! touch "$folder/probe" 2> /dev/null || exit 1; done
    [ "$(wc -l < /proc/net/route)" -le 1 ]'

echo "== Both levels run"
# shellcheck disable=SC2016  # a second shell on the way would take out the quotes, and run the command
contrast='task=2 * "task" - `task`'
inside rw hmt-eval simulate /data/bids --scenario tiny --subjects 3
inside ro hmt-bids /data/bids /out/derivatives participant --nprocs 2 --contrast "$contrast"
inside ro hmt-bids /data/bids /out/derivatives group
inside ro hmt-fmriprep prepare /data/bids /out/handover --participant-label 01

inside ro hmt-eval audit /data/bids /out/derivatives --participant-label 01
inside ro hmt-check /data/bids/sub-01 --work-dir /out/derivatives/caches
inside ro sh -c '/opt/hmt-bids/lib/python*/site-packages/dcm2niix/dcm2niix -h' > /dev/null

echo "== The results are there"
for pattern in sub-0{1,2,3}.html audit.html group.html group/{quality.tsv,'*_stat-z_statmap.nii.gz'} \
    sub-0{1,2,3}/func/{'*_desc-preproc_bold.nii.gz','*_space-MNI152NLin2009aSym_*_stat-z_statmap.nii.gz'}; do
    compgen -G "$scratch/out/derivatives/$pattern" > /dev/null || { echo "Missing: $pattern" >&2; exit 1; }
done
grep -rqF "${contrast#*- }" "$scratch/out/derivatives/sub-01/func" || { echo "The contrast was altered" >&2; exit 1; }
[ -x "$scratch/out/handover/run_fmriprep.sh" ] || { echo "The hand-over has no script" >&2; exit 1; }
echo "The image works with $engine."
