#!/usr/bin/env bash
# usage: recorded.sh RECORD_FIXTURES
# What release 1.0 recorded is unchanged, and recording cannot change it.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

# is_as_released DIRECTORY
is_as_released() {
    (cd "$1" && sha256sum --check --quiet) <<'SUMS'
d2785618bfb4eecc90f428a8b56a03caf52412cdab6b1e748ea26fe6788dda66  format-1.backup.xz
653c0a9dbb7000fd733598db174c29f25179b487c64cee883eb585eb74e77874  format-1.store.xz
95dad2ff99bb83bc2a0225d0fa297d9693d0c7543b93d899905e6aa73b43331d  libvershm-1.0.0-x86_64.abi
SUMS
}

is_as_released "$here/fixtures" || fail "a released fixture has changed"

copy=$work/tests/release
mkdir -p "$copy/fixtures"
cp "$here"/{common,record}.sh "$copy"
cp "$here"/fixtures/{format-1.*,libvershm-1.0.0-*} "$copy/fixtures"
"$copy/record.sh" "$1" format
is_as_released "$copy/fixtures" || fail "recording replaced a released fixture"

sha256sum "$copy"/fixtures/* >"$work/sums"
! "$copy/record.sh" "$1" format 2>"$work/refusal" || fail "a format was recorded twice"
grep -q 'recorded already' "$work/refusal" || fail "the refusal was: $(<"$work/refusal")"
sha256sum --check --quiet "$work/sums" || fail "a refused recording changed a fixture"
