#!/bin/sh
# Fetches Django's own cache and session tests from Debian's source package.
#
#     python/tests/fetch_django_tests.sh DIRECTORY
#     VERSHM_DJANGO_TESTS=DIRECTORY pytest python/tests/adapters
#
# It needs no root and writes only inside DIRECTORY: apt gets a private state there, with the
# machine's own package sources turned into sources of source packages. Once DIRECTORY has the tests
# for the installed release of Django, it does nothing.
set -eu

fail() {
    echo "${0##*/}: $1" >&2
    exit 1
}

[ $# -eq 1 ] || fail "usage: $0 DIRECTORY"
installed=$(dpkg-query --show --showformat '${source:Version}' python3-django 2>/dev/null) || :
[ -n "$installed" ] || fail "install Debian's python3-django first"

mkdir -p -- "$1"
directory=$(CDPATH='' cd -- "$1" && pwd)
stamp=$directory/django-version
if [ -f "$stamp" ] && [ "$(cat "$stamp")" = "$installed" ]; then
    exit 0
fi

work=$(mktemp -d "$directory/apt.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$work" # Under root, apt downloads as another user.
mkdir -p "$work/sources" "$work/lists/partial" "$work/cache/archives/partial" "$work/tests"

list='' parts=''
eval "$(apt-config shell list Dir::Etc::SourceList/f parts Dir::Etc::SourceParts/d)"
number=0
for file in "$list" "$parts"/*.list "$parts"/*.sources; do
    [ -f "$file" ] || continue
    number=$((number + 1))
    case $file in
    *.sources) sed 's/^Types:.*/Types: deb-src/I' "$file" >"$work/sources/$number.sources" ;;
    *) sed -n 's/^[[:space:]]*deb[[:space:]]/deb-src /p' "$file" >"$work/sources/$number.list" ;;
    esac
done

# The machine's settings still apply, except for the hooks, which would touch its own state.
cat >"$work/apt.conf" <<END
Dir::Etc::SourceList "/dev/null";
Dir::Etc::SourceParts "$work/sources";
Dir::State::Lists "$work/lists";
Dir::Cache "$work/cache";
Acquire::Retries "3";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
END

private_apt() {
    (cd "$work" && apt-get --config-file "$work/apt.conf" -qq "$@")
}

# A third party's repository may have no source packages, and an update may have replaced the
# installed version. Debian's updates of a release keep these tests as they are.
private_apt update || echo "${0##*/}: going on with the sources that answered" >&2
private_apt source --download-only --tar-only "python-django=$installed" 2>/dev/null ||
    private_apt source --download-only --tar-only python-django ||
    fail "apt cannot get the source package python-django"

tar --extract --file "$work"/python-django_*.orig.tar.*z --directory "$work/tests" \
    --no-same-owner --strip-components 2 --wildcards --no-wildcards-match-slash \
    '*/tests/cache' '*/tests/sessions_tests'
rm -f "$stamp"
cp -R "$work/tests/." "$directory"
echo "$installed" >"$stamp"
