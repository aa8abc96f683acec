#!/usr/bin/env bash
# Checks a Spin model, and fails unless the outcome is the expected one.
#
# usage: run.sh MODEL OUTCOME [-DNAME...]
#
#   sound      no assertion can fail
#   finite     that, and no schedule, however unfair, lets a process run for ever
#   endless    some schedule does
#   PROMISE    the first assertion to fail is of this promise
#
# A search that ran out of depth or memory proves nothing, and fails. SPIN_DEPTH sets the depth.
set -euo pipefail

readonly SKIPPED=77
model=$(realpath "$1")
outcome=$2
defines=("${@:3}")

if ! command -v spin >/dev/null; then
    echo "skipped: spin is not installed"
    exit "$SKIPPED"
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Meson sets this, and the verifier would then fill all the memory that it reserves.
unset MALLOC_PERTURB_

# A short search is over sooner than gcc would be, even without its optimiser.
compile=("$(command -v tcc || echo gcc)" -DMEMLIM=1000)
search=(-w20)
if [[ " ${defines[*]} " == *' -DSOAK '* ]]; then
    compile=(gcc -O2 -DMEMLIM=3000)
    search=(-w24)
elif [[ $outcome == finite ]]; then
    compile=(gcc -DMEMLIM=1000)
    search=(-w22)
fi
case $outcome in
finite | endless) compile+=(-DNP) search+=(-l) ;;
*) compile+=(-DSAFETY) ;;
esac

spin "${defines[@]}" -a "$model"
"${compile[@]}" -w -o pan pan.c
# Each model judges its own end states (-E), since the killed and the frozen stop anywhere.
./pan -E -n -m"${SPIN_DEPTH:-10000}" "${search[@]}" | tee report

case $outcome in
sound | finite)
    grep -q 'errors: 0$' report && grep -q '^Full statespace search' report &&
        ! grep -qE 'not completed|depth too small|out of memory|MEMLIM' report && exit
    ;;
endless) grep -q '^pan:1: non-progress cycle' report && exit ;;
*) grep -q "^pan:1: assertion violated .*||$outcome) " report && exit ;;
esac

for trail in *.trail; do
    [[ ! -e $trail ]] || spin "${defines[@]}" -k "$trail" -t -p -g "$model"
done
echo "$1: expected the outcome \"$outcome\" of a complete search" >&2
exit 1
