import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import pytest

from torch_pgmm.kernels import fused
from torch_pgmm.runtime.build import why_not_built

ROOT = Path(__file__).parents[1]
CAPTURED = {"capture_output": True, "text": True}
HOSTILE_FLAGS = {
    "CXXFLAGS": "-O0 -ffast-math -fsingle-precision-constant -fvisibility=hidden -fpack-struct",
    "LDFLAGS": "-ffast-math",
}
IS_RIGHT = """
import sys, torch, torch_pgmm
from torch_pgmm.datasets import example_two
from torch_pgmm.kernels import fused
assert fused.LIBRARY is not None and sys.float_info.min / 2 > 0  # denormal numbers are not flushed
x = (model := example_two().double()).sample(500, seed=0)
torch.testing.assert_close(model.log_prob(x), model.distribution().log_prob(x), atol=1e-6, rtol=0)
torch_pgmm.select(example_two().sample(1000, seed=0)).model.save("model.safetensors")
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), **CAPTURED, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def build_on(platform, folder, **variables):
    """Runs setup.py, which alone is told that this is another system."""
    script = f"""
import sys, types
told = types.SimpleNamespace(platform={platform!r}, stderr=sys.stderr)
exec(open("setup.py").read().replace("import sys\\n", ""), {{"sys": told}})
"""
    places = ["--build-lib", folder, "--build-temp", folder]
    run(sys.executable, "-c", script, "build_ext", *places, cwd=ROOT, env=os.environ | variables)


@pytest.mark.parametrize("route", ["wheel", "git without a compiler"])
def test_the_installed_command_runs_outside_the_checkout(route, tmp_path):
    source, site, pip = tmp_path / "source", tmp_path / "site", [sys.executable, "-m", "pip"]
    shutil.copytree(ROOT / "torch_pgmm", source / "torch_pgmm", ignore=shutil.ignore_patterns("*.so", "*.log", "*.pyc"))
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
    command = ["fit", "example:two", "--out=out"]
    if route == "wheel" and fused.LIBRARY:
        run(sys.executable, "-c", IS_RIGHT, **outside)
        command = ["show", "model.safetensors"]  # the other route installs the same Python files, and runs `fit`
    assert (site / "torch_pgmm" / "py.typed").exists()
    assert str(site) in run(sys.executable, "-c", "import torch_pgmm; print(torch_pgmm.__file__)", **outside)
    done = subprocess.run([site / "bin" / "pgmm", *command, "--json"], **CAPTURED, **outside)
    assert json.loads(done.stdout)["n_components"] == 4
    if route != "wheel":
        assert str(log := site / "torch_pgmm" / "kernels" / "build.log") in done.stderr and "false" in log.read_text()


@pytest.mark.parametrize(("asked", "target"), [("10.9", "11.0"), ("14.2", "14.2")])
def test_the_macos_target_is_raised_and_the_compiler_is_heard(asked, target, tmp_path):
    (compiler := tmp_path / "compiler").write_text('#!/bin/sh\necho "refused $*" >&2\nexit 1\n')
    compiler.chmod(0o755)
    build_on("darwin", tmp_path, CC=str(compiler), CXX=str(compiler), MACOSX_DEPLOYMENT_TARGET=asked)
    complaint = (tmp_path / "torch_pgmm" / "kernels" / "build.log").read_text().splitlines()[0]
    assert complaint.startswith("refused") and complaint.endswith(f"-mmacosx-version-min={target}")


def test_windows_builds_nothing_and_is_not_sent_for_a_compiler(tmp_path, monkeypatch):
    build_on("win32", tmp_path)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr("torch_pgmm.runtime.build.sys", SimpleNamespace(platform="win32"))
    assert "cannot be built on Windows" in why_not_built()
