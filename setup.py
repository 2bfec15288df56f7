"""Builds the compiled kernel, with OpenMP where there is one. Without a compiler, torch's kernels do the same work."""

import os
import re
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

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


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        for name in self.compiler.executables:
            if command := getattr(self.compiler, name, None):
                setattr(
                    self.compiler, name, [word for word in command if HARMLESS.match(word) or not RISKY.match(word)]
                )
        if self._has_openmp():
            extension.extra_compile_args.append("-fopenmp")
            extension.extra_link_args.append("-fopenmp")
        super().build_extension(extension)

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
