import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest

from torch_pgmm.kernels import fused

ROOT = Path(__file__).parents[1]
HOSTILE_FLAGS = {
    "CXXFLAGS": "-O0 -ffast-math -fsingle-precision-constant -fvisibility=hidden -fpack-struct",
    "LDFLAGS": "-ffast-math",
}
IS_RIGHT = """
import sys, torch
from torch_pgmm.datasets import example_two
from torch_pgmm.kernels import fused
assert fused.LIBRARY is not None and sys.float_info.min / 2 > 0  # denormal numbers are not flushed
x = (model := example_two().double()).sample(500, seed=0)
torch.testing.assert_close(model.log_prob(x), model.distribution().log_prob(x), atol=1e-6, rtol=0)
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git without a compiler"])
def test_the_installed_command_runs_outside_the_checkout(route, tmp_path):
    source, site, pip = tmp_path / "source", tmp_path / "site", [sys.executable, "-m", "pip"]
    shutil.copytree(ROOT / "torch_pgmm", source / "torch_pgmm", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    offline, environment = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"], dict(os.environ)
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source, env=environment | HOSTILE_FLAGS)
        target = next(tmp_path.glob("*.whl"))
        assert fused.LIBRARY is None or any("_fused" in name for name in ZipFile(target).namelist())
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@test.invalid", "commit", "-m", "all"],
        ):
            run("git", *command, cwd=source)
        target, environment = f"git+{source.as_uri()}", {**environment, "CC": "false", "CXX": "false"}
    run(*pip, "install", *offline, "--target", site, target, env=environment)
    outside = {"cwd": tmp_path, "env": {**environment, "PYTHONPATH": str(site)}}
    if route == "wheel" and fused.LIBRARY:
        run(sys.executable, "-c", IS_RIGHT, **outside)
    assert (site / "torch_pgmm" / "py.typed").exists()
    assert str(site) in run(sys.executable, "-c", "import torch_pgmm; print(torch_pgmm.__file__)", **outside)
    assert (
        json.loads(run(site / "bin" / "pgmm", "fit", "example:two", "--out=out", "--json", **outside))["n_components"]
        == 4
    )
