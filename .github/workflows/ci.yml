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

  lower-bounds:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash .ci/lower-bounds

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
