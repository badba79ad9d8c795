# The quick suite on each system. The full checks are in .ci/run, which needs the reference observations.
name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  quick-suite:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, macos-15-intel, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      # Where the newest numba has no wheel, as on an Intel Mac, this takes the last one that has.
      - run: python -m pip install --prefer-binary -e ".[test]"
      # With CI set, a test that lacks the observations or a program would fail instead of being skipped.
      - run: env -u CI python -m pytest -n auto -m "not slow"
