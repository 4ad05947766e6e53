# The quick tests on Linux, both kinds of Mac and Windows. It runs only when started by hand: add
# `push:` under `on:` to run it on every change. It has not yet been run.
name: systems
on:
  workflow_dispatch:
permissions:
  contents: read
jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, macos-15-intel, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install --editable ".[test]"
      - run: python -m mmanova_ppl demo
      - run: python -m pytest -q -n auto -m "not slow"
