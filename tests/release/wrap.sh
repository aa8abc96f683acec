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

for linkage in shared static; do
    meson setup $linkage --force-fallback-for=vershm -Dvershm:default_library=$linkage
    meson compile -C $linkage
    for program in from_c from_cpp; do
        $linkage/$program $linkage/$program.store || fail "$linkage $program"
    done
done
readelf --dynamic shared/from_c | grep libvershm || fail "the shared build is static"
! readelf --dynamic static/from_c | grep libvershm || fail "the static build is shared"
[[ ! -e shared/subprojects/vershm/tools ]] || fail "a subproject builds the command unasked"
