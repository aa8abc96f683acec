#!/usr/bin/env bash
# usage: record.sh RECORD_FIXTURES abi|format...
# Adds the present release's ABI, or the present format's files, to fixtures/, for
# `tools/dev record`. What is there stands for what users have, so it is never replaced.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

(($# > 1)) || fail "say what to record: abi, format, or both"
mkdir "$work/new"
for what in "${@:2}"; do
    case $what in
    abi)
        install_from_tarball
        release=$(PKG_CONFIG_PATH=$work/prefix/lib/pkgconfig pkg-config --modversion vershm)
        describe_abi >"$work/new/libvershm-$release-$(uname -m).abi"
        ;;
    format)
        "$1" "$work/store" "$work/backup"
        for kind in store backup; do
            # Both begin with eight bytes of magic, and then their format.
            format=$(od -An --endian=little -t u4 -j 8 -N 4 "$work/$kind")
            xz -9 <"$work/$kind" >"$work/new/format-$((format)).$kind.xz"
        done
        ;;
    *) fail "cannot record $what; there are abi and format" ;;
    esac
done
for file in "$work"/new/*; do
    [[ ! -e $here/fixtures/${file##*/} ]] ||
        fail "${file##*/} is recorded already; a new release or format needs a new number"
done
install -v -D -m 644 -t "$here/fixtures" "$work"/new/*
