name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      image: python:3.11-bookworm # as root on Debian, .ci/run installs what the tests need
      options: --privileged --init # for the tests with network namespaces, FUSE and SLURM
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2 # with which .ci/run installs the S3 server
        with:
          init-shell: none
          micromamba-binary-path: /usr/local/bin/micromamba
      - run: .ci/run
