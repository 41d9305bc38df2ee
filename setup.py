"""Builds the kernels. Everything else about the package is in pyproject.toml.

TORCHCNL_CUDA       1: the CUDA kernel must build. 0: leave it out. Unset: try where nvcc is found.
TORCHCNL_CUDA_ARCH  compute capabilities, such as "80;90". Unset: nvcc's major ones.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nanobind
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NANOBIND = Path(nanobind.include_dir()).parent
HEADERS = sorted(str(path) for path in Path("csrc").rglob("*") if path.suffix in {".h", ".cuh"})
CPU_SOURCES = sorted(str(path) for path in Path("csrc/cpu").glob("*.cpp"))
CUDA_SOURCE = "csrc/cuda/launch.cu"
# No -ffast-math and no -march: the kernel relies on NaN, and picks its instruction set at run time.
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fopenmp-simd",
    "-fno-strict-aliasing",
    "-fvisibility=hidden",
    "-Wno-psabi",
]
CUDA_SWITCH = os.environ.get("TORCHCNL_CUDA", "")
if CUDA_SWITCH not in {"", "0", "1"}:
    sys.exit(f"TORCHCNL_CUDA is {CUDA_SWITCH!r}; set it to 1 or 0, or leave it unset")


def find_nvcc() -> str | None:
    home = os.environ.get("CUDA_HOME")
    return (home and shutil.which("nvcc", path=str(Path(home, "bin")))) or shutil.which("nvcc")


def architecture_flags() -> list[str]:
    wanted = os.environ.get("TORCHCNL_CUDA_ARCH", "").replace(".", "").replace(";", " ").split()
    if not wanted:
        return ["-arch=all-major"]
    return [f"-gencode=arch=compute_{arch},code=[sm_{arch},compute_{arch}]" for arch in wanted]


def extension(name: str, sources: list[str], *, optional: bool) -> Extension:
    return Extension(
        f"torchcnl.{name}",
        sources,
        include_dirs=[str(NANOBIND / "include"), str(NANOBIND / "ext/robin_map/include")],
        define_macros=[("NB_DOMAIN", "torchcnl")],
        depends=[*HEADERS, CUDA_SOURCE],
        extra_compile_args=list(FLAGS),
        language="c++",
        optional=optional,
    )


class BuildKernels(build_ext):
    """Builds each kernel apart, so that one that fails leaves the rest installed."""

    runtime: list[str] | None = None

    def build_extension(self, ext: Extension) -> None:
        is_cuda = ext.name.endswith("_cuda")
        try:
            ext.extra_objects = list(self.nanobind_runtime(ext))
            if is_cuda:
                self.add_cuda(ext)
            elif self.has_openmp():
                ext.extra_compile_args.append("-fopenmp")
                ext.extra_link_args.append("-fopenmp")
            super().build_extension(ext)
        except Exception as error:
            if not ext.optional:
                raise
            kind = "CUDA" if is_cuda else "CPU"
            self.warn(
                f"torchcnl: the {kind} kernel did not build ({error}). The rest is installed, "
                f"and {kind} tensors will use the slower torch back end."
            )

    def nanobind_runtime(self, ext: Extension) -> list[str]:
        if self.runtime is None:
            self.runtime = self.compiler.compile(
                [str(NANOBIND / "src/nb_combined.cpp")],
                output_dir=self.build_temp,
                macros=ext.define_macros,
                include_dirs=ext.include_dirs,
                extra_postargs=[*FLAGS, "-O1"],
            )
        return self.runtime

    def has_openmp(self) -> bool:
        # A second OpenMP runtime beside torch's aborts the process on macOS.
        if sys.platform == "darwin":
            return False
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.cpp")
            probe.write_text("#include <omp.h>\nint threads() { return omp_get_max_threads(); }\n")
            try:
                self.compiler.compile([str(probe)], output_dir=folder, extra_postargs=["-fopenmp"])
            except Exception:
                return False
        return True

    def add_cuda(self, ext: Extension) -> None:
        nvcc = find_nvcc()
        if nvcc is None:
            raise RuntimeError("TORCHCNL_CUDA=1, but nvcc is neither on PATH nor in CUDA_HOME")
        target = str(Path(self.build_temp, "launch.o"))
        flags = ["-std=c++17", "-O3", "--threads=0", "-Xcompiler=-fPIC,-fvisibility=hidden"]
        subprocess.run(
            [nvcc, *flags, *architecture_flags(), "-c", CUDA_SOURCE, "-o", target], check=True
        )
        # nvcc may be a wrapper script, so ask it where its libraries are.
        plan = subprocess.run([nvcc, "--dryrun", "-c", CUDA_SOURCE], capture_output=True, text=True)
        folders = [Path(folder) for folder in re.findall(r'-L([^"\s]+)', plan.stderr)]
        ext.extra_objects.append(target)
        ext.library_dirs += [str(path) for f in folders for path in (f, f.with_name("lib"))]
        # The static runtime lets the module load without a driver. To run, it needs the driver
        # and the GPU that this nvcc does, whichever CUDA torch came with.
        ext.libraries += ["cudart_static", "dl", "rt", "pthread"]


extensions = [extension("_cpu", CPU_SOURCES, optional=True)]
if CUDA_SWITCH == "1" or (CUDA_SWITCH == "" and find_nvcc()):
    extensions.append(extension("_cuda", ["csrc/cuda/bindings.cpp"], optional=CUDA_SWITCH != "1"))

setup(ext_modules=extensions, cmdclass={"build_ext": BuildKernels})
