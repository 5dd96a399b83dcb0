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
    case $code in
        0) ;;
        129 | 130 | 143) exit "$code" ;; # hang-up, Ctrl-C or SIGTERM: stop here, and run the script again to resume
        137) echo "$site was killed, most likely for want of memory." >&2; status=1 ;;
        *) status=1 ;;
    esac
done
tmtl report "$out" || status=1
exit "$status"
