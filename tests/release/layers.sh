#!/usr/bin/env bash
# tools/layers accepts the library as it is, and refuses each way of breaking its layering.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

# refuses FILE LINE COMPLAINT
refuses() {
    local output
    rm -rf "$work/src"
    cp -R "$source_root/src" "$work/src"
    printf '%s\n' "$2" >>"$work/src/$1"
    ! output=$("$source_root/tools/layers" "$work/src") || fail "$2 was accepted in $1"
    [[ $output == "src/$1:"*"$3"* ]] || fail "$2 in $1 gave: $output"
}

"$source_root/tools/layers"
refuses heap/heap.c '#include "index/index.h"' 'higher layer'
refuses heap/heap.c '#include <index/index.h>' 'higher layer'
refuses heap/heap.c '#include "page.h"' 'does not name a layer'
refuses heap/heap.c '#include "../index/index.h"' 'does not name a layer'
refuses heap/heap.c 'void vershm_stray(void)' 'belong in api/'
refuses stray.c 'int stray;' 'in no layer'
