#!/usr/bin/env bash
# usage: link_package.sh EXTENSION DIRECTORY
# Makes the package in a build directory from links to its sources and to the extension, so that an
# edit of a Python file needs no build.
set -euo pipefail

sources=$(dirname "$(realpath "$0")")/vershm
mkdir -p "$2"
find "$2" -xtype l -delete
find "$sources" -mindepth 1 -maxdepth 1 ! -name __pycache__ ! -name '*.so' -exec ln -sf -t "$2" {} +
ln -sfr -t "$2" "$1"
