#!/usr/bin/env bash
# usage: manual.sh BUILD_DIRECTORY PAGE
# Runs a page's examples as a reader would, against a build.
#
# A C block that opens with /* NAME.c is saved under that name. In a console block, each line that
# begins with "$ " runs in one shell and must print the lines below it, where ... matches anything.
# Paths under /dev/shm and /var/backups are moved to a temporary directory.
# shellcheck source=tests/release/common.sh
source "$(dirname "$0")/common.sh"

build=$(realpath "$1")
page=$(realpath "$2")
export PATH=$build/tools:$PATH PKG_CONFIG_PATH=$work LD_LIBRARY_PATH=$build/src
commands_run=0

# The page with its examples between Markdown's fences.
read_page() {
    if [[ $page == *.md ]]; then
        cat "$page"
    else
        sed -e 's/^\.E[XE]$/```/' -e 's/^\\&//' -e 's/\\-/-/g' -e 's/\\e/\\/g' "$page"
    fi | sed -E "s,/dev/shm/|/var/backups/,$work&,g"
}

check_command() {
    local output pattern
    eval "$1" >"$work/output" 2>&1 </dev/null || [[ -n $2 ]] || fail "\$ $1: $(<"$work/output")"
    output=$(<"$work/output")
    pattern=${2%$'\n'}
    pattern=${pattern//\[/\\[}
    # shellcheck disable=SC2053 # It is a pattern.
    [[ $output == ${pattern//.../*} ]] ||
        fail "\$ $1"$'\n'"the page says:"$'\n'"$2but it printed:"$'\n'"$output"
    commands_run=$((commands_run + 1))
}

check_transcript() {
    local line command=${1#\$ } expected=
    for line in "${@:2}"; do
        if [[ $line == '$ '* ]]; then
            check_command "$command" "$expected"
            command=${line#\$ } expected=
        else
            expected+=$line$'\n'
        fi
    done
    check_command "$command" "$expected"
}

check_block() {
    if [[ $1 =~ ^/\*\ ([a-z_]+\.c) ]]; then
        printf '%s\n' "$@" >"${BASH_REMATCH[1]}"
    elif [[ $1 == '$ '* ]]; then
        check_transcript "$@"
    fi
}

printf '%s\n' 'Name: vershm' 'Description: the build under test' 'Version: 0' \
    "Cflags: -I$source_root/include" "Libs: -L$build/src -lvershm" >"$work/vershm.pc"
mkdir -p "$work/dev/shm" "$work/var/backups"
cd "$work"
mapfile -t lines < <(read_page)
inside=false
for line in "${lines[@]}"; do
    if [[ $line != '```'* ]]; then
        block+=("$line")
    elif $inside; then
        check_block "${block[@]}"
        inside=false
    else
        block=() inside=true
    fi
done
((commands_run > 0)) || fail "$page has no examples"
echo "$commands_run commands print what $page says"
