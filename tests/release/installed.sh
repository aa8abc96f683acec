#!/usr/bin/env bash
# A release, installed from its tarball, serves programs that know nothing of the checkout.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

prefix=$work/prefix
library=$prefix/lib/libvershm.so
strict=(-Wall -Wextra -Wpedantic -Werror)

needs_neither_criterion_nor_peers() {
    grep -q liburcu "$work/dependencies.json" || fail "meson lists no dependencies"
    ! grep -Eio 'criterion|lmdb|tdb|sqlite|hiredis' "$work/dependencies.json" ||
        fail "a plain build looks for the tests' or the benchmark's libraries"
}

installs_everything() {
    local file
    for file in bin/vershm include/vershm.h lib/libvershm.{a,so,so.1} lib/pkgconfig/vershm.pc \
        share/man/man1/vershm.1 share/man/man3/vershm.3 share/doc/vershm/cache.md \
        share/bash-completion/completions/vershm; do
        [[ -s $prefix/$file ]] || fail "$file is not installed"
    done
    [[ $("$prefix/bin/vershm" --version) == *"$(pkg-config --modversion vershm)"* ]] ||
        fail "the command and vershm.pc name different versions"
}

# program_runs shared|static COMPILER OPTION...
program_runs() {
    local flags needed=
    if [[ $1 == shared ]]; then
        flags=$(pkg-config --cflags --libs vershm)
        needed=libvershm.so.1
    else
        flags=$(pkg-config --cflags --libs --static vershm)
        flags=${flags/-lvershm/-l:libvershm.a}
    fi
    # shellcheck disable=SC2086 # pkg-config prints several words.
    "${@:2}" "${strict[@]}" "$here/consumer.c" $flags -o "$work/consumer"
    [[ $(readelf --dynamic "$work/consumer" | grep -o 'libvershm[.a-z0-9]*') == "$needed" ]] ||
        fail "$*: linked the other way, or to another soname"
    rm -f "$work/store"
    LD_LIBRARY_PATH=$prefix/lib "$work/consumer" "$work/store" || fail "$*: the program failed"
    [[ $("$prefix/bin/vershm" get "$work/store" greeting) == hello ]] || fail "$*: no record"
}

survives_dlclose() {
    cc -std=c11 -D_GNU_SOURCE "${strict[@]}" "-I$prefix/include" "$here/plugin_host.c" -pthread \
        -o "$work/plugin_host"
    "$work/plugin_host" "$library" "$work/plugin_store" || fail "dlopen and dlclose"
}

exports_what_the_header_declares() {
    local name
    # -aux-info lists the prototypes that the compiler saw.
    gcc -fsyntax-only -aux-info "$work/prototypes" -x c "$prefix/include/vershm.h"
    sed -En 's/.* extern [^(]*[ *](vershm_\w+) \(.*/\1/p' "$work/prototypes" | sort >"$work/declared"
    nm --dynamic --defined-only "$library" | awk '$2 != "A" { print $3 }' >"$work/exported"
    ! grep -v @ "$work/exported" || fail "these symbols have no version"
    sed 's/@.*//' "$work/exported" | sort -u | diff "$work/declared" - ||
        fail "declared (<) and exported (>) functions differ"
    while read -r name; do
        grep -qw "$name" "$prefix/share/man/man3/vershm.3" || fail "vershm(3) lacks $name"
    done <"$work/declared"
}

# Visibility hides nothing in an archive, where a name such as heap_take would clash with a user's.
# The compiler's reference to its unwinder has a name that no C program can.
archive_keeps_to_its_prefix() {
    ! nm --extern-only --defined-only --just-symbols "$prefix/lib/libvershm.a" |
        grep -Ev '^(vershm_|DW\.ref\.__gcc_personality_v0$|$)|:$' || fail "libvershm.a defines these names"
}

# fits BASELINE PRESENT
# The only differences are new functions, and fields past the old end of a struct that begins with
# struct_size. Those fields are cut from the description, because telling abidiff to allow them
# would also hide a change to the struct's other fields.
fits() {
    awk -F "'" '
        function attribute(name,    at) {
            for (at = 1; at < NF; at += 2)
                if ($at ~ " " name "=$")
                    return $(at + 1)
        }
        /<class-decl / { struct = attribute("name"); bits = attribute("size-in-bits") }
        /<data-member / { offset = attribute("layout-offset-in-bits") + 0 }
        NR == FNR {
            if (/<var-decl name=.struct_size. / && offset == 0)
                old_bits[struct] = bits + 0
            next
        }
        /<class-decl / && struct in old_bits && bits + 0 > old_bits[struct] {
            sub("size-in-bits=." bits ".", "size-in-bits=" FS old_bits[struct] FS)
        }
        /<data-member / { appended = struct in old_bits && offset >= old_bits[struct] }
        !appended
        /<\/data-member>/ { appended = 0 }
    ' "$1" "$2" >"$work/cut.abi"
    abidiff --no-added-syms "$1" "$work/cut.abi"
}

# Bit 4 of abidiff's status means a change, and the lower two that it could not compare.
# notices BASELINE SED_SCRIPT
notices() {
    local status=0
    sed -E "$2" "$work/present.abi" >"$work/broken.abi"
    fits "$1" "$work/broken.abi" >/dev/null || status=$?
    ((status % 8 == 4)) || fail "the comparison of ABIs gave $status for this change: $2"
}

notices_every_other_change() {
    local stats="/<class-decl name='vershm_stats'/,/<\/class-decl>/" uint32
    uint32=$(sed -En "s/.*<typedef-decl name='uint32_t'.* id='(\w+)'.*/\1/p" "$1" | sort -u)
    # In a struct that has grown: a narrower field, and two that have changed places.
    notices "$1" "$stats s/(name='recoveries' type-id=)'\w+'/\1'$uint32'/"
    notices "$1" "$stats { s/'timeouts'/'deadlocks'/; t; s/'deadlocks'/'timeouts'/ }"
    # A struct that grows without a struct_size, another value for a status, a function gone.
    notices "$1" "s/(name='vershm_info' size-in-bits=)'128'/\1'192'/"
    notices "$1" "s/(name='VERSHM_FULL' value=)'11'/\1'18'/"
    notices "$1" "s/vershm_reclaim/vershm_renamed/g"
}

keeps_the_abi_of_every_release() {
    local baseline first
    first=$here/fixtures/libvershm-1.0.0-$(uname -m).abi
    if [[ $(uname -m) != x86_64 && ! -e $first ]]; then
        echo "skipped: no ABI is recorded for $(uname -m)"
        return
    fi
    describe_abi >"$work/present.abi"
    for baseline in "$here"/fixtures/libvershm-*-"$(uname -m)".abi; do
        fits "$baseline" "$work/present.abi" ||
            fail "the ABI differs from ${baseline##*/}; see \"What must not change\" in" \
                "docs/contributing.md"
    done
    notices_every_other_change "$first"
}

install_from_tarball
export PKG_CONFIG_PATH=$prefix/lib/pkgconfig
needs_neither_criterion_nor_peers
installs_everything
for linkage in shared static; do
    program_runs $linkage cc -std=c99
    program_runs $linkage c++ -std=c++11 -x c++
done
survives_dlclose
exports_what_the_header_declares
archive_keeps_to_its_prefix
keeps_the_abi_of_every_release
