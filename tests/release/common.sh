# shellcheck shell=bash
# What the scripts here share. Each works in $work, which goes when it exits.
set -euo pipefail
# Meson sets this, and compilers and xz would then fill all the memory that they reserve.
unset MALLOC_PERTURB_

here=$(dirname "$(realpath "$0")")
source_root=$(realpath "$here/../..")
# shellcheck disable=SC2034 # Not every script needs it.
first_commit=e024ae80cee7488f03ba0e79ff8c52bfb2b97311 # Release 1.0.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

fail() {
    printf 'FAILED: %s\n' "$*" >&2
    exit 1
}

in_history() {
    git -C "$source_root" -c "safe.directory=$source_root" "$@"
}

# Makes $work/repository: the working tree as it stands, committed or not, as a repository of its
# own. Skips the test in an unpacked tarball, where nothing tells sources from build products.
snapshot() {
    if [[ ! -e $source_root/.git ]]; then
        echo "skipped: this is no git checkout"
        exit 77
    fi
    export GIT_CONFIG_GLOBAL=/dev/null # No hooks, no signing.
    mkdir "$work/repository"
    in_history ls-files -z -co --exclude-standard |
        tar -C "$source_root" -c --null --ignore-failed-read -T - |
        tar -C "$work/repository" -x --no-same-owner
    git -C "$work/repository" init --quiet
    git -C "$work/repository" add --all
    git -C "$work/repository" -c user.name=test -c user.email=test@localhost commit -qm Snapshot
}

# Installs into $work/prefix from a `meson dist` tarball, and removes the trees that it came from.
# A debug build is quick, and has the type information that the ABI is read from.
install_from_tarball() {
    snapshot
    meson setup "$work/dist" "$work/repository" -Dcommand=disabled
    meson dist -C "$work/dist" --no-tests --formats gztar
    mkdir "$work/unpacked"
    tar -C "$work/unpacked" -x --strip-components=1 -f "$work"/dist/meson-dist/vershm-*.tar.gz
    meson setup "$work/build" "$work/unpacked" --prefix "$work/prefix" --libdir lib -Dbuildtype=debug
    meson install -C "$work/build"
    meson introspect --dependencies "$work/build" >"$work/dependencies.json"
    rm -rf "$work/repository" "$work/dist" "$work/unpacked" "$work/build"
}

# Prints the installed library's ABI: its functions, and the public types that they reach.
describe_abi() {
    abidw --headers-dir "$work/prefix/include" --drop-private-types --exported-interfaces-only \
        --drop-undefined-syms --no-elf-needed --no-corpus-path --no-comp-dir-path --no-show-locs \
        --type-id-style hash "$work/prefix/lib/libvershm.so"
}
