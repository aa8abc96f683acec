"""Builds the Python package: one extension, with the library compiled in.

The version and the library's sources are read from the meson files. CC, CFLAGS, CPPFLAGS and
LDFLAGS are honoured, for example to find a liburcu under another prefix.
"""

import copy
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import PlatformError

EXPORTS = "python/exports.map"


class Need(NamedTuple):
    """Something that the build needs, a header that shows it, and the packages that hold it."""

    name: str
    header: str
    debian: str
    fedora: str
    alpine: str


COMPILER = Need("a C compiler", "stdlib.h", "gcc libc6-dev", "gcc", "build-base")
HEADERS = [
    Need("Python's headers", "Python.h", "python3-dev", "python3-devel", "python3-dev"),
    Need("liburcu", "urcu/urcu-bp.h", "liburcu-dev", "userspace-rcu-devel", "userspace-rcu-dev"),
    Need("xxHash's header", "xxhash.h", "libxxhash-dev", "xxhash-devel", "xxhash-dev"),
]


def from_meson(path, pattern):
    found = re.search(pattern, Path(path).read_text(encoding="utf-8"), re.MULTILINE)
    if not found:
        raise ValueError(f"nothing in {path} matches {pattern}")
    return found[1]


def files(*patterns):
    return sorted(str(path) for pattern in patterns for path in Path().glob(pattern))


def check_platform():
    if sys.platform != "linux" or sys.maxsize < 2**32:
        sys.exit("error: vershm runs only on 64-bit Linux, with a 64-bit Python")
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        sys.exit("error: vershm uses Python's stable ABI, which a free-threaded Python lacks")


def explain(complaints):
    """The message for the needs that are missing, each with what the compiler said of it."""
    needs = list(complaints)
    return "\n".join(
        [
            f"vershm needs {' and '.join(need.name for need in needs)}:",
            f"  Debian, Ubuntu:  apt-get install {' '.join(need.debian for need in needs)}",
            f"  Fedora:          dnf install {' '.join(need.fedora for need in needs)}",
            f"  Alpine:          apk add {' '.join(need.alpine for need in needs)}",
            *(f"({complaint})" for complaint in complaints.values()),
        ]
    )


def release_flags():
    """Those of a meson release. They follow CFLAGS, so leave out what would overrule it."""
    chosen = {flag[:2] for flag in shlex.split(os.environ.get("CFLAGS", ""))}
    return [flag for flag in ["-O3", "-g0"] if flag[:2] not in chosen]


class BuildWithLibrary(build_ext):
    """Adds the library to the extension, as one translation unit."""

    def complaint(self, header, *flags):
        """The compiler's first error on a file that includes the header, or None."""
        command = [*self.compiler.compiler_so, *flags, "-fsyntax-only", "-xc", "-"]
        command += [f"-I{directory}" for directory in self.compiler.include_dirs]
        source = f"#include <{header}>\nint main(void);\n"
        try:
            run = subprocess.run(
                command, input=source, capture_output=True, text=True, errors="replace"
            )
        except OSError as error:
            return f"{command[0]}: {error.strerror}"
        if run.returncode == 0:
            return None
        error = re.search("error: (.*)", run.stderr)
        return error[1] if error else run.stderr.strip()

    def check_needs(self):
        for needs in [COMPILER], HEADERS:
            complaints = {need: said for need in needs if (said := self.complaint(need.header))}
            if complaints:
                raise PlatformError(explain(complaints))

    def write_unit(self):
        listed = from_meson("src/meson.build", r"^vershm_sources = files\(([^)]*)\)")
        text = "".join(f'#include "{name}"\n' for name in re.findall(r"'(.+?)'", listed))
        unit = Path(self.build_temp, "vershm.c")
        # Writing it anew would make the extension look out of date.
        if not unit.exists() or unit.read_text() != text:
            unit.parent.mkdir(parents=True, exist_ok=True)
            unit.write_text(text)
        return str(unit)

    def build_extension(self, ext):
        self.check_needs()
        complete = copy.copy(ext)  # The list of an sdist's files must not get the unit.
        complete.sources = [self.write_unit(), *ext.sources]
        if not self.complaint(COMPILER.header, "-Werror", "-mprfchw"):
            complete.extra_compile_args = [*ext.extra_compile_args, "-mprfchw"]
        super().build_extension(complete)


check_platform()
version = from_meson("meson.build", r"^ *version: '(.+?)'")

native = Extension(
    "vershm._native",
    sources=files("python/native/*.c"),
    depends=files("include/*.h", "src/*/*.[ch]", "python/native/*.h")
    + ["meson.build", "setup.py", EXPORTS],
    include_dirs=["include", "src"],
    # The macros and flags of the library are those of src/meson.build.
    define_macros=[
        ("_GNU_SOURCE", "1"),
        ("VERSHM_ONE_UNIT", "1"),
        ("VERSHM_RELEASE", f'"{version}"'),
        ("Py_LIMITED_API", "0x030B0000"),
    ],
    extra_compile_args=[
        "-std=c11",
        "-pthread",
        "-fexceptions",
        "-fvisibility=hidden",
        "-fno-semantic-interposition",
        "-fno-plt",
        *release_flags(),
    ],
    libraries=["urcu-bp"],
    extra_link_args=["-pthread", "-Wl,-z,nodelete", f"-Wl,--version-script={EXPORTS}"],
    py_limited_api=True,
)

setup(
    version=version,
    package_dir={"": "python"},
    packages=find_packages("python", include=["vershm", "vershm.*"]),
    package_data={"vershm": ["py.typed", "*.pyi"]},
    include_package_data=False,
    ext_modules=[native],
    cmdclass={"build_ext": BuildWithLibrary},
    options={
        "build": {"build_base": "build-pip"},  # The README gives `build` to meson.
        "bdist_wheel": {"py_limited_api": "cp311"},
    },
)
