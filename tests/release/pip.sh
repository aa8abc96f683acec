#!/usr/bin/env bash
# usage: pip.sh PYTHON
# pip installs the Python package by each route into a clean environment, where the README's example
# then runs. pip uses no index: it takes setuptools from Debian's wheels.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

python=$1
checkout=$work/repository
unset PYTHONPATH "${!PIP_@}"
export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
export PIP_FIND_LINKS=/usr/share/python-wheels
# The optimiser would take several times as long as all the rest.
export CFLAGS=-O0
# Each isolated build installs setuptools anew, and imports a part of it several times.
export PIP_COMPILE=false
unset PYTHONDONTWRITEBYTECODE

# install ENVIRONMENT ARGUMENT...
install() {
    "$python" -m venv --without-pip "$work/$1"
    "$python" -m pip --python "$work/$1/bin/python" install "${@:2}"
}

runs_the_example() {
    rm -rf "$work/dev/shm"
    mkdir -p "$work/dev/shm"
    "$work/$1/bin/python" -I "$work/example.py" || fail "the README's example, installed from $1"
}

# Prints flags under which the compiler finds all of its headers but that file or folder.
without() {
    local directory mirror flags=-nostdinc
    for directory in $(cc -E -v -xc /dev/null 2>&1 | sed -n 's|^ \(/[^ ]*\)$|\1|p'); do
        mirror=$(mktemp -d -p "$work")
        find "$directory/" -mindepth 1 -maxdepth 1 ! -name "$1" -exec ln -s -t "$mirror" {} +
        flags+=" -isystem $mirror"
    done
    echo "$flags"
}

# build_fails_with TEXT
build_fails_with() {
    ! "$python" -m pip wheel --no-build-isolation -w "$work/refused" "$checkout" >"$work/log" 2>&1 ||
        fail "the build did not fail with: $1"
    grep -q "$1\$" "$work/log" || fail "the build did not say \"$1\", but: $(<"$work/log")"
}

names_the_missing_package() {
    CPPFLAGS=$(without urcu) build_fails_with 'apt-get install liburcu-dev'
    CPPFLAGS=$(without xxhash.h) build_fails_with 'apt-get install libxxhash-dev'
}

leaves_the_checkout_clean() {
    [[ ! -e $checkout/build ]] || fail "pip uses meson's directory"
    [[ -z $(git -C "$checkout" status --porcelain) ]] || fail "$(git -C "$checkout" status --short)"
}

notices_a_changed_header() {
    local header=$checkout/src/system/base.h
    echo '#error this header has changed' >>"$header"
    touch -d '1 minute' "$header" # setuptools compares whole seconds.
    CFLAGS+=' -Wfatal-errors' build_fails_with 'error.* this header has changed'
}

wheel_is_typed_and_holds_only_the_package() {
    local name
    "$python" -m zipfile --list "$wheel" | awk 'NR > 1 { print $1 }' >"$work/listing"
    for name in py.typed _native.pyi _native.abi3.so; do
        grep -qx "vershm/$name" "$work/listing" || fail "the wheel lacks $name"
    done
    ! grep -Ev '^vershm(/|-.*\.dist-info/)' "$work/listing" || fail "the wheel holds these too"
}

extension_keeps_its_library_to_itself() {
    [[ $(nm --dynamic --defined-only --just-symbols "$extension") == PyInit__native ]] ||
        fail "the extension exports more than PyInit__native"
    readelf --dynamic "$extension" >"$work/dynamic"
    grep -q NODELETE "$work/dynamic" || fail "the extension can be unloaded"
    grep -q 'NEEDED.*liburcu-bp' "$work/dynamic" || fail "the extension does not load liburcu-bp"
    ! grep 'NEEDED.*libvershm' "$work/dynamic" || fail "the extension loads libvershm"
}

# CPython's own tests list the stable ABI, but for a call that has another name in a debug build.
extension_uses_only_the_stable_abi() {
    "$python" -c 'from test.test_stable_abi_ctypes import SYMBOL_NAMES
print(*SYMBOL_NAMES, "PyModule_Create2", sep="\n")' >"$work/stable"
    nm --dynamic --undefined-only --just-symbols "$extension" | grep -E '^_?Py' >"$work/used"
    ! grep -vxFf "$work/stable" "$work/used" || fail "these are not in the stable ABI"
}

serves_later_pythons() {
    local minor
    for minor in {12..20}; do
        # A version manager's shim is on PATH even if it has nothing to run.
        "python3.$minor" -c 'import venv' 2>/dev/null || continue
        "python3.$minor" -m venv --without-pip "$work/3.$minor"
        # This pip may be too old to run there, and a wheel needs only unpacking.
        "$python" -m zipfile --extract "$wheel" "$work/3.$minor"/lib/python*/site-packages
        runs_the_example "3.$minor"
    done
}

snapshot
awk '/^```/ && inside { exit } inside; /^```python$/ { inside = 1 }' "$checkout/README.md" |
    sed "s,/dev/shm/,$work&,g" >"$work/example.py"
grep -q 'import vershm' "$work/example.py" || fail "the README has no example in Python"

cd "$checkout"
names_the_missing_package
"$python" -c 'import sys, setuptools.build_meta as b; b.build_sdist(sys.argv[1])' "$work/dist"
install checkout .
"$python" -m pip wheel --no-build-isolation -w "$work/dist" .
install git "git+file://$checkout"
leaves_the_checkout_clean
notices_a_changed_header

cd "$work"
rm -rf "$checkout"
wheel=$(echo "$work"/dist/vershm-*-cp311-abi3-linux_*.whl)
install wheel "$wheel"
install sdist "$work"/dist/vershm-*.tar.gz
for route in checkout git wheel sdist; do
    runs_the_example $route
done

extension=$(echo "$work"/wheel/lib/python*/site-packages/vershm/_native.abi3.so)
wheel_is_typed_and_holds_only_the_package
extension_keeps_its_library_to_itself
extension_uses_only_the_stable_abi
serves_later_pythons
