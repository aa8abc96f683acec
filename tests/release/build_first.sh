#!/usr/bin/env bash
# build_first.sh OUTPUT
# Builds the shared library of release 1.0 from the git history, unless OUTPUT already is that.
# Where the history lacks it, as in a tarball or a shallow clone, OUTPUT is left empty.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

output=$1

[[ ! -s $output || $0 -nt $output ]] || exit 0
: >"$output"
[[ -e $source_root/.git ]] || exit 0
# Only a missing commit is a reason to skip. A history that cannot be read fails here.
found=$(in_history cat-file --batch-check <<<"$first_commit")
[[ $found != *' missing' ]] || exit 0

mkdir "$work/source"
in_history archive "$first_commit" | tar -C "$work/source" -x --no-same-owner
{
    meson setup "$work/build" "$work/source" -Dcommand=disabled -Doptimization=1
    meson compile -C "$work/build"
} >"$work/log" 2>&1 || fail "cannot build release 1.0: $(cat "$work/log")"
cp "$work/build/src/libvershm.so.1.0.0" "$output.new"
mv "$output.new" "$output"
