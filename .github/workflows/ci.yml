name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash .ci/run

  slow:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: pip install --constraint requirements.lock ".[test]" && python -m pytest -m slow

  lower-bounds:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash .ci/lower-bounds

  fmriprep:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install hmt-bids and fMRIPrep, each by itself
        run: |
          python -m venv "$RUNNER_TEMP/hmt" && "$RUNNER_TEMP/hmt/bin/pip" install --constraint requirements.lock .
          python -m venv "$RUNNER_TEMP/fmriprep" && "$RUNNER_TEMP/fmriprep/bin/pip" install fmriprep==25.2.7
      - name: Build fMRIPrep's graph on the hand-over, without a network
        run: |
          sudo unshare --net "$RUNNER_TEMP/fmriprep/bin/python" tests/pipelines/check_fmriprep.py \
            "$RUNNER_TEMP/hmt/bin" "$RUNNER_TEMP/check"

  container:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - name: Build the image
        run: docker build --tag hmt-bids:ci .
      - name: Run both levels with Docker
        run: tests/container/check.sh docker hmt-bids:ci
      - name: Install Apptainer
        run: |
          sudo add-apt-repository --yes ppa:apptainer/ppa
          sudo apt-get install --yes apptainer-suid
      - name: Run both levels with Apptainer
        run: |
          apptainer build "$RUNNER_TEMP/hmt-bids.sif" docker-daemon://hmt-bids:ci
          tests/container/check.sh apptainer "$RUNNER_TEMP/hmt-bids.sif"
