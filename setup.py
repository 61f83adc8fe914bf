"""Builds the compiled arithmetic. The rest of the package's description is in pyproject.toml."""

import os
import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path("torchffbs/blocks/native/cpp")
FLAGS = ["-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"]
MORE_FLAGS = os.environ.get("TORCHFFBS_FLAGS", "").split()  # `make sanitize` sets these
INSTRUCTIONS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTIONS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx2", "-mfma"]}
# The instruction sets to build, by default all. Make builds none while it installs packages, and a test builds one.
WANTED = os.environ.get("TORCHFFBS_BUILD", " ".join(INSTRUCTIONS)).split()
PRECISIONS = {"float64": ["-DTORCHFFBS_DOUBLE"], "float32": []}


class BuildSideBySide(build_ext):
    """Builds the libraries at the same time. They share one source, so each needs its own folder of objects."""

    def build_extensions(self) -> None:
        compile_sources = self.compiler.compile
        folders = {tuple(extension.extra_compile_args): extension.name for extension in self.extensions}

        def compile_apart(sources: list[str], output_dir: str, **options: list) -> list[str]:
            folder = os.path.join(output_dir, folders[tuple(options["extra_postargs"])])
            return compile_sources(sources, folder, **options)

        self.compiler.compile = compile_apart
        self.parallel = self.parallel or True
        super().build_extensions()


# These are plain C libraries, loaded by ctypes: they use neither Python's headers nor torch's. If one cannot be
# built, the install goes on without it.
setup(
    ext_modules=[
        Extension(
            f"torchffbs.blocks.native._{instructions}_{precision}",
            [(SOURCE / "interface.cpp").as_posix()],
            depends=sorted(path.as_posix() for path in SOURCE.glob("*.hpp")),
            extra_compile_args=[*FLAGS, *flags, *macros, *MORE_FLAGS],
            extra_link_args=MORE_FLAGS,
            language="c++",
            optional=True,
            py_limited_api=True,
        )
        for instructions, flags in INSTRUCTIONS.items()
        if instructions in WANTED
        for precision, macros in PRECISIONS.items()
    ],
    cmdclass={"build_ext": BuildSideBySide},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
