#!/usr/bin/env bash
# usage: first_program.sh FIRST_LIBRARY PRESENT_LIBRARY
# A program that was built with release 1.0's header and library prints the same on the present one:
# in a new store, and in one that 1.0 made.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

if [[ ! -s $1 || $(stat -f -c %T "$work") == overlayfs ]]; then
    echo "skipped: release 1.0 needs the git history, and does not work on overlayfs"
    exit 77
fi
mkdir "$work"/{first,present}
cp "$1" "$work/first/libvershm.so.1"
cp "$2" "$work/present/libvershm.so.1"
in_history show "$first_commit:include/vershm.h" >"$work/first/vershm.h"
cc -std=c11 -D_GNU_SOURCE -Wall -Wextra -Werror "-I$work/first" "$here/first_program.c" \
    "$work/first/libvershm.so.1" -o "$work/program"

# run RELEASE STORE
run() {
    LD_LIBRARY_PATH=$work/$1 "$work/program" "$work/$2" || fail "the program failed on $1"
}

[[ $(LD_LIBRARY_PATH=$work/present ldd "$work/program") == *"$work/present/libvershm.so.1"* ]] ||
    fail "the program does not find the present library"
run first old >"$work/expected"
grep -qx 'vershm_stats has 112 bytes' "$work/expected" || fail "it has another header than 1.0's"
run present new | diff "$work/expected" - || fail "it prints something else in a new store"

cp "$work/old" "$work/shared"
run first old >"$work/expected"
run present shared | diff "$work/expected" - || fail "it prints something else in 1.0's store"
diff <(run first old) <(run first shared) || fail "1.0 finds something else afterwards"
