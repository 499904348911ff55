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
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
        with:
          # Some tests unpack earlier releases from the history.
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          # The last is python3, the oldest that jaxwalk supports. The other runs the newest JAX.
          python-version: |
            3.13
            3.11
      - run: .ci/run
