#!/usr/bin/env bash
# Run the sites one after another, each in a process of its own, then merge them.
# Usage: run_sites.sh INPUT OUT OPTIONS.toml SITE...
set -u
if (($# < 4)); then
    echo "Usage: $0 INPUT OUT OPTIONS.toml SITE..." >&2
    exit 2
fi
input=$1 out=$2 options=$3
shift 3

status=0
for site in "$@"; do
    tmtl run "$input" --out "$out" --config "$options" --batch="$site"
    code=$?
    ((code > 128)) && exit "$code"  # interrupted: stop here, and run the script again to resume
    ((code == 0)) || status=1       # failed: go on with the other sites
done
tmtl report "$out" || status=1
exit "$status"
