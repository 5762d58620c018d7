# Any image with Python 3.11 or later as `python3`, and its venv module, can be the base.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

LABEL org.opencontainers.image.title="hmt-bids" \
      org.opencontainers.image.description="Head motion correction for fMRI, slice by slice" \
      org.opencontainers.image.licenses="BSD-3-Clause"

COPY pyproject.toml requirements.lock README.md LICENSE /usr/src/hmt-bids/
COPY hmt_bids /usr/src/hmt-bids/hmt_bids
RUN python3 -m venv /opt/hmt-bids \
    && /opt/hmt-bids/bin/pip install --no-cache-dir \
        --constraint /usr/src/hmt-bids/requirements.lock "/usr/src/hmt-bids[dask]"

# Apptainer hands the host's environment, home and working folder to the container. The launcher clears
# Python's variables where `python -I` would only ignore them, so that worker processes are safe too.
COPY .ci/launcher /usr/local/bin/hmt-bids
RUN chmod 755 /usr/local/bin/hmt-bids \
    && ln -s hmt-bids /usr/local/bin/hmt-eval \
    && ln -s hmt-bids /usr/local/bin/hmt-fmriprep \
    && ln -s hmt-bids /usr/local/bin/dask

# The demo tests the install and leaves the default method's kernels compiled. numba labels them with
# this machine's CPU, and compiles afresh on any other.
RUN HOME=/tmp/demo NUMBA_CACHE_DIR=/opt/hmt-bids/share/hmt-bids/kernels hmt-eval demo /tmp/demo \
    && rm -rf /tmp/demo /tmp/.hmt-bids-cache-* \
    && chmod -R a+rX /opt/hmt-bids/share

ENTRYPOINT ["/usr/local/bin/hmt-bids"]
