#!/usr/bin/env bash
# Print every table of docs/benchmarks.md: run_all.sh FOLDER SCRATCH [PYTHON_WITH_PYSHRED]
# Run it from the root of the checkout, with nothing beside it.
set -euo pipefail
folder=$1 scratch=$2 pyshred=${3:-}

run() {
    printf '\n# %s\n' "$1"
    python "examples/benchmarks/$1.py" "${@:2}"
}

run public "$folder"
run accuracy "$folder" --only given placed --picture docs/images/error_by_stations.png
run design "$folder" --only indices curves
run instruments "$folder" --only real
run moving "$folder" --only ships clouds forecasts
run together "$folder" --only chaos gaps
run footprints "$folder"
run terrain "$folder"
run sources "$folder" --only iberia backgrounds winds
run rain "$folder" --only grids radar screening reliability
run robustness "$folder"
run scale "$scratch" "$folder" --only pod placement
run ocean "$scratch" "$folder" --only stations cluster
if [[ -n $pyshred ]]; then
    run accuracy "$folder" --only pyshred --pyshred "$pyshred"
fi
