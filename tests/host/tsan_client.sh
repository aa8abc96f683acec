#!/usr/bin/env bash
# usage: tsan_client.sh COMPILER LIBRARY
# A correct client that is built with ThreadSanitizer gets no report from the ordinary library.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/../release/common.sh"
compiler=$1
library=$(realpath "$2")
export TSAN_OPTIONS=halt_on_error=1

skip() {
    echo "skipped: $*"
    exit 77
}

# Older runtimes cannot cope with all the randomness in a newer kernel's addresses.
launch=(setarch --addr-no-randomize)
"${launch[@]}" true 2>/dev/null || launch=(env)

! grep -q '__[at]san_init' "$library" || skip "the library is built with a sanitizer"
echo 'int main(void) { return 0; }' >"$work/empty.c"
if ! "$compiler" -fsanitize=thread -o "$work/empty" "$work/empty.c" ||
    ! "${launch[@]}" "$work/empty"; then
    skip "$compiler cannot build and run a program with ThreadSanitizer"
fi

"$compiler" -fsanitize=thread -g -O1 -pthread -I "$source_root/include" -o "$work/client" \
    "$here/tsan_client.c" "$library" "-Wl,-rpath,$(dirname "$library")"
cd "$work"
"${launch[@]}" ./client 2>reports || fail "the client ended with $?: $(cat reports)"
[[ ! -s reports ]] || fail "$(cat reports)"

# The silence must not come from a sanitizer that the library has switched off.
! "${launch[@]}" ./client race 2>reports || fail "the client's own race was not reported"
grep -q "data race.* in race_after_calls" reports || fail "$(cat reports)"
