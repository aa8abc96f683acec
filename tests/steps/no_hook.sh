#!/bin/sh
# usage: no_hook.sh TEST_BUILD RELEASE...
# The hook is in the test build, which shows that this search can find it, and in no release.
set -eu

has_hook() {
    printf '%s\n' "$symbols" | grep -q test_step
}

symbols=$(nm "$1")
has_hook || { echo "$1 lacks the hook" >&2; exit 1; }
shift
for library; do
    symbols=$(nm "$library")
    if has_hook; then
        echo "$library has the hook" >&2
        exit 1
    fi
done
