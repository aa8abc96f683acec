#!/usr/bin/env bash
# tools/layers accepts the library and the command as they are, and refuses each way of breaking
# their layering.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

# refuses FILE LINE COMPLAINT
refuses() {
    local output tree=${1%%/*}
    rm -rf "${work:?}/$tree"
    cp -R "$source_root/$tree" "$work/$tree"
    printf '%s\n' "$2" >>"$work/$1"
    ! output=$("$source_root/tools/layers" "$work/$tree") || fail "$2 was accepted in $1"
    [[ $output == "$1:"*"$3"* ]] || fail "$2 in $1 gave: $output"
}

"$source_root/tools/layers"
refuses src/heap/heap.c '#include "index/index.h"' 'higher layer'
refuses src/heap/heap.c '#include <index/index.h>' 'higher layer'
refuses src/heap/heap.c '#include "page.h"' 'does not name a layer'
refuses src/heap/heap.c '#include "../index/index.h"' 'does not name a layer'
refuses src/heap/heap.c 'void vershm_stray(void)' 'belong in api/'
refuses src/stray.c 'int stray;' 'in no layer'

refuses tools/base/text.c '#include "formats/json.h"' 'higher layer'
refuses tools/serve/url.c '#include <commands/commands.h>' 'higher layer'
refuses tools/base/text.c '#include "alloc.h"' 'does not name a layer'
refuses tools/commands/ls.c '#include "heap/heap.h"' 'reaches into src/'
refuses tools/commands/ls.c '#include <heap/heap.h>' 'reaches into src/'
refuses tools/commands/ls.c '#include "../../src/heap/heap.h"' 'reaches into src/'
refuses tools/commands/ls.c '#include <../src/heap/heap.h>' 'reaches into src/'
refuses tools/stray.c 'int stray;' 'in no layer'
