#!/usr/bin/env bash
# usage: record.sh RECORD_FIXTURES abi|format...
# Rewrites what is in fixtures/ from the present code, for `tools/dev record`.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

(($# > 1)) || fail "say what to record: abi, format, or both"
mkdir "$work/new"
for what in "${@:2}"; do
    case $what in
    abi)
        install_from_tarball
        describe_abi >"$work/new/libvershm-$(uname -m).abi"
        ;;
    format)
        "$1" "$work/new/format-1.store" "$work/new/format-1.backup"
        xz -9 "$work"/new/format-1.*
        ;;
    *) fail "cannot record $what; there are abi and format" ;;
    esac
done
install -v -D -m 644 -t "$here/fixtures" "$work"/new/*
