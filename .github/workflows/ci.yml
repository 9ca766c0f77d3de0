name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        command:
          - .ci/run
          - make test-studies
          - make test-studies PYTHON=python3.13
          - make test-transformations PYTHON=python3.13
          - make test-lowest
          - make test-install
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is the default.
          python-version: |
            3.13
            3.11
      - run: ${{ matrix.command }}
