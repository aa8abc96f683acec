#!/usr/bin/env bash
# Another meson project takes vershm from a git URL as a subproject, in its own dialect of C.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

snapshot
mkdir -p "$work/user/subprojects"
cd "$work/user"
cp "$here/consumer.c" consumer.c
cp "$here/consumer.c" consumer.cc
cat >subprojects/vershm.wrap <<WRAP
[wrap-git]
url = file://$work/repository
revision = head

[provide]
dependency_names = vershm
WRAP
cat >meson.build <<'MESON'
project('user', 'c', 'cpp', default_options: ['c_std=c99', 'werror=true'])
vershm = dependency('vershm')
executable('from_c', 'consumer.c', dependencies: vershm)
executable('from_cpp', 'consumer.cc', dependencies: vershm)
MESON

# programs_run LINKAGE
programs_run() {
    local program
    ninja -C build
    for program in from_c from_cpp; do
        build/$program "$1-$program.store" || fail "$1 $program"
    done
}

# One build directory serves both linkages, so that the library is compiled once.
meson setup build --force-fallback-for=vershm -Dvershm:default_library=shared
programs_run shared
readelf --dynamic build/from_c | grep libvershm || fail "the shared build is static"
meson configure build -Dvershm:default_library=static
programs_run static
! readelf --dynamic build/from_c | grep libvershm || fail "the static build is shared"
[[ ! -e build/subprojects/vershm/tools ]] || fail "a subproject builds the command unasked"
