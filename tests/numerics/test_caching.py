"""Kernels on disk, and calling them without Numba's dispatcher."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pymc_apm.numerics import sources

FILES = {
    "constant": "OFFSET = 1.0",
    "unrelated": "VALUE = 1",
    "callee": """
import numba
from . import constant

@numba.njit
def shifted(x):
    return x + constant.OFFSET
""",
    "kernels": """
import numba
from pymc_apm.callee import shifted
from pymc_apm.numerics.caching import cached

def body(x):
    return 10 * shifted(x)

plain = cached()(body)
linked = cached(numba.cfunc, numba.float64(numba.float64))(body)
ufunc = cached(numba.vectorize, ["float64(float64)"])(body)
""",
}
RUN = """
from numba.core import event
{}
with event.install_recorder("numba:run_pass") as passes:
    from pymc_apm import kernels
    print(kernels.plain(1.0), kernels.linked.ctypes(1.0), kernels.ufunc(1.0))
print(len(passes.buffer))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""


class Installation:
    """The package's cache around three small kernels, whose callee and constant lie elsewhere."""

    def __init__(self, folder):
        self.root = folder / "pymc_apm"
        for name in ("numerics/caching.py", "numerics/sources.py", "patches/machine_code.py"):
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(Path(sources.__file__).parents[1] / name, self.root / name)
        for name, text in (FILES | {"__init__": ""}).items():
            (self.root / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.root / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def run(self, first=""):
        """Return what all three kernels give in a new process, and whether any was compiled."""
        env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
        command = [sys.executable, "-B", "-c", RUN.format(first)]
        *values, passes = subprocess.check_output(command, cwd=self.root.parent, env=env).split()
        (value,) = set(map(float, values))
        return value, int(passes) > 0


@pytest.mark.slow
@pytest.mark.lowest
def test_a_kernel_is_compiled_again_exactly_when_what_it_imports_has_changed(tmp_path):
    package = Installation(tmp_path)
    assert package.run() == (20, True)
    package.edit("unrelated", "1", "2")
    package.edit("callee", "", "")  # written anew, as by pip
    assert package.run() == (20, False)
    later_numba = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))"
    assert package.run(later_numba) == (20, False)
    package.edit("callee", "x +", "3 * x +")
    assert package.run() == (40, True)
    package.edit("constant", "1.0", "2.0")
    assert package.run() == (50, True)

    upgrade_under_a_notebook = (
        "import pathlib, pymc_apm.numerics.caching, pymc_apm.callee\n"
        "pathlib.Path('pymc_apm/constant.py').write_text('OFFSET = 4.0')"
    )
    assert package.run(upgrade_under_a_notebook)[0] == 50
    assert package.run() == (70, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_cache_that_cannot_be_used_costs_only_a_compilation(tmp_path):
    package = Installation(tmp_path)
    package.run()
    package.edit("constant", "1.0", "2.0")
    assert package.run(FULL_DISK) == (30, True)
    assert package.run() == (30, True)

    files = sorted((package.root / "__pycache__").iterdir())
    assert len(files) == 3
    files[0].write_bytes(b"")
    files[1].write_bytes(files[1].read_bytes()[:-100])
    files[2].write_bytes(files[2].read_bytes().replace(b"ELF", b"FLE"))
    assert package.run() == (30, True)
    assert package.run("import scipy; scipy.__version__ += '.1'") == (30, True)
    assert package.run() == (30, False)


def test_a_kernel_depends_on_what_its_module_imports_and_not_on_the_whole_package():
    reached = sources.reached_from("pymc_apm.estimators.filter.loop")
    assert "pymc_apm.numerics.vector_math" in reached
    assert not [name for name in reached if ".mcmc" in name or ".marginal" in name]


def test_every_import_within_the_package_is_seen():
    for module, path in sources._FILES.items():
        expected = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                expected |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                expected |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        assert sources._read(module)[1] == expected & set(sources._FILES), module
