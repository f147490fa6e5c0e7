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
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make test

  # The emulated GPU needs Linux, so its tests are skipped here.
  other-systems:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [macos-15, windows-2025]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install --upgrade "pip>=25.1"
      - run: python -m pip install -e ".[cli]" --group test
      - run: python -m pytest -q -n auto --dist loadgroup

  lowest-versions:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-lowest

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: cpu, cuda: 13 }
          - { target: cupy, cuda: 13 }
          - { target: cupy, cuda: 12 }
          - { target: gpu, cuda: 13 }
          - { target: gpu, cuda: 12 }
    env:
      TARGET: ${{ matrix.target }}
      CUDA: ${{ matrix.cuda }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: make image-test TARGET="$TARGET" CUDA="$CUDA"
