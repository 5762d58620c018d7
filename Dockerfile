# Any image with Python 3.11 or later as `python3`, and its venv module, can be the base.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

LABEL org.opencontainers.image.title="hmt-bids" \
      org.opencontainers.image.description="Head motion correction for fMRI, slice by slice" \
      org.opencontainers.image.licenses="BSD-3-Clause"

COPY pyproject.toml requirements.lock README.md LICENSE /usr/src/hmt-bids/
COPY hmt_bids /usr/src/hmt-bids/hmt_bids
COPY .ci/launcher .ci/install-image /usr/src/hmt-bids/.ci/
RUN sh /usr/src/hmt-bids/.ci/install-image

ENTRYPOINT ["/usr/local/bin/hmt-bids"]
