name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # weekly, since a new release of a dependency can break an unchanged tmtl
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    env:
      TMTL_CACHE_DIR: /tmp/tmtl-data
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.14
            3.13
            3.12
            3.11
          cache: pip
      - uses: actions/cache@v5
        id: data
        with:
          path: /tmp/tmtl-data
          key: data-${{ hashFiles('data_manifests/liu2021_pbmc.toml') }}
      - name: Download the tutorials' data
        if: steps.data.outputs.cache-hit != 'true'
        run: pip install . && python -c "import tmtl.sc as ts; ts.datasets.liu2021_pbmc()"
      - name: Run every check
        run: TMTL_DATA_DIR=/tmp/tmtl-data env -u TMTL_CACHE_DIR .ci/run
      - name: Install with plain pip, as users do
        if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
        run: .ci/installs
