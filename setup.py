"""Builds the compiled kernel, with OpenMP where there is one. Without a compiler, torch's kernels do the same work."""

import os
import re
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

NATIVE = Path("torch_pgmm/kernels/native")
FLAGS = ["-std=c++17", "-g0", "-pthread", "-ffp-contract=fast", "-fno-math-errno", "-Wno-psabi"]
if "-O0" not in os.environ.get("CXXFLAGS", ""):  # which asks for a quick build
    FLAGS.append("-O3")
# Inherited flags that can change arithmetic, layout or the exported names are dropped, from the linker too: there
# -ffast-math would make the whole process flush denormal numbers to zero. Of the -f flags, only harmless ones pass.
RISKY = re.compile(r"-f|--fast-math|-Ofast|-mfpmath|-mdaz-ftz|-mpc\d|-Werror")
HARMLESS = re.compile(
    r"-f(no-)?(PIC|pic|plt|wrapv|stack-|cf-protection|omit-frame|sanitize|use-ld|openmp|ramework|\w+-prefix-map)"
)
# The oldest that torch runs on. python.org's Python asks for 10.9, whose C++ library has no aligned `new`.
OLDEST_MACOS = "11.0"


def macos_target() -> str:
    asked = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or sysconfig.get_config_var("MACOSX_DEPLOYMENT_TARGET") or "0"
    return max(str(asked), OLDEST_MACOS, key=lambda version: [int(part) for part in version.split(".")])


@contextmanager
def captured_errors(lines: list[str]) -> Iterator[None]:
    """Adds to `lines` what child processes write to standard error, and then passes it on."""
    with tempfile.TemporaryFile() as file:
        sys.stderr.flush()
        original = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            file.seek(0)
            lines += (text := file.read().decode(errors="replace")).splitlines()
            sys.stderr.write(text)


class BuildKernel(build_ext):
    """pip hides the output of a build that succeeds. So a failure is installed as a log, which the package reports."""

    def run(self) -> None:
        self._failure: list[str] = []
        if sys.platform != "win32":  # the kernel is written with the vector types of GCC and clang, which MSVC lacks
            super().run()
        log = Path(self.get_ext_fullpath(kernel.name)).with_name("build.log")  # as in runtime/build.py
        log.unlink(missing_ok=True)
        if self._failure:
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text("\n".join([*self._failure, ""]), encoding="utf-8")

    def build_extension(self, extension: Extension) -> None:
        for name in self.compiler.executables:
            if command := getattr(self.compiler, name, None):
                setattr(
                    self.compiler, name, [word for word in command if HARMLESS.match(word) or not RISKY.match(word)]
                )
        flags = ["-fopenmp"] if self._has_openmp() else []
        if sys.platform == "darwin":  # as the last flag, it overrules the variable and any inherited flag
            flags.append(f"-mmacosx-version-min={macos_target()}")
        extension.extra_compile_args += flags
        extension.extra_link_args += flags
        output: list[str] = []
        try:
            with captured_errors(output):
                super().build_extension(extension)
        except (BaseError, CCompilerError) as error:
            self._failure = [*output, str(error)]
            raise

    def _has_openmp(self) -> bool:
        if sys.platform == "darwin":  # torch brings its own copy there, and a second one aborts the process
            return False
        probe = Path(self.build_temp, "openmp.cpp")
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.write_text("#include <omp.h>\nint count() { return omp_get_max_threads(); }\n")
        try:
            objects = self.compiler.compile([str(probe)], self.build_temp, extra_postargs=["-fopenmp"])
            output = str(probe.with_suffix(".so"))
            self.compiler.link_shared_object(objects, output, extra_postargs=["-fopenmp"], target_lang="c++")
        except CCompilerError:
            return False
        return True


kernel = Extension(
    "torch_pgmm.kernels._fused",
    sorted(map(str, NATIVE.glob("*.cpp"))),
    depends=sorted(map(str, NATIVE.glob("*.h"))),
    extra_compile_args=FLAGS,
    extra_link_args=["-pthread"],
    optional=True,
)
setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
