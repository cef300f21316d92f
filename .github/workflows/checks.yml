name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11" # the oldest, which the floors of the requirements have wheels for
      - run: .ci/run

  # The wheels use other compilers or options, so these are the builds that users make themselves.
  macos:
    runs-on: macos-15
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.14" # the newest that CVXPY has wheels for
      - run: brew install libomp
      - run: MESON_ARGS="-Dlibomp=$(brew --prefix libomp)" ./run tests

  msvc:
    runs-on: windows-2022
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.14" # the newest that CVXPY has wheels for
      - run: python -m pip install --upgrade pip
      - run: python -m pip install --verbose . --group test -Csetup-args=--vsenv
      - run: pytest --numprocesses=2 --dist=loadfile
