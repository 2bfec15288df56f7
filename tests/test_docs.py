"""The manual's code runs, its links lead somewhere, and its reference leaves nothing out."""

import csv
import doctest
import inspect
import json
import re
import shlex
from dataclasses import fields, is_dataclass
from pathlib import Path
from runpy import run_path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_pgmm as pgmm
from torch_pgmm import datasets, estimator, training
from torch_pgmm.cli import main

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "reference"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pgmm, training, estimator, datasets)
    for name in module.__all__
}
TORCH_HOOKS = {"extra_repr", "get_extra_state", "set_extra_state", "train"}


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def listed(text):
    """What stands between backticks."""
    return set(re.findall(r"`([^`\n]+)`", text))


def section(page, heading):
    return re.split(r"\n#+ ", (REFERENCE / page).read_text().split(f"# {heading}\n")[1])[0]


def keys_in(value):
    if isinstance(value, dict):
        return set(value) | keys_in(list(value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def members_of(public):
    """Those that the package defines, without the hooks that a framework calls."""
    if not inspect.isclass(public) or public.__module__ == training.__name__:
        return set()
    own = {name for base in public.__mro__ if base.__module__.startswith("torch_pgmm") for name in vars(base)}
    own |= {field.name for field in fields(public)} if is_dataclass(public) else set()
    return {name for name in own - TORCH_HOOKS if not name.startswith("_") and not name.endswith("_request")}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
@pytest.mark.filterwarnings("ignore")
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch, few_pictures):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("path", [path for path, public in PUBLIC.items() if ">>>" in public.__doc__])
def test_the_examples_in_a_docstring_run(path):
    names = {"torch": torch} | {public.__name__: public for public in PUBLIC.values()}
    test = doctest.DocTestParser().get_doctest(PUBLIC[path].__doc__, names, path, None, 0)
    assert test.examples and not doctest.DocTestRunner().run(test).failed


def test_the_digits_example_flags_unseen_digits():
    assert run_path(str(ROOT / "examples" / "unseen_digits.py"))["run"](seed=0, epochs=8)["head with labels"] > 0.8


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    """As a code host follows them. The site's build checks its own."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", PUBLIC)
def test_the_reference_has_every_name_member_and_argument(path):
    (text,) = (text for page in REFERENCE.glob("*.md") if f"\n::: {path}\n" in (text := page.read_text()))
    public, names = PUBLIC[path], listed(text)
    assert public.__name__ in names & listed((REFERENCE / "index.md").read_text())
    assert not members_of(public) - names
    described = names | set(re.findall(r"^ +(\w+): ", public.__doc__, re.MULTILINE))
    assert not {name for name in inspect.signature(public).parameters if name[0] != "_"} - described


@pytest.mark.parametrize("command", ["fit", "predict", "sample", "show"])
def test_the_reference_has_just_the_flags_of_a_command(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    usage = capsys.readouterr().out.split("\n\n")[0]
    first_cells = re.findall(r"^\|(.*?)\|", section("command-line.md", f"`pgmm {command}`"), re.MULTILINE)
    assert set(re.findall(r"--\w[\w-]*", usage)) == set(re.findall(r"--\w[\w-]*", " ".join(first_cells)))


def test_the_commands_run_and_the_reference_has_all_that_they_write(tmp_path, monkeypatch, few_pictures):
    monkeypatch.chdir(tmp_path)
    for line in blocks(ROOT / "docs" / "guide" / "command-line.md", "sh")[0].splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0, line

    out = Path("runs/two")
    assert {path.name for path in out.iterdir()} <= listed(section("command-line.md", "The files"))
    keys = keys_in(json.loads((out / "summary.json").read_text()))
    assert keys | {"id"} == listed(section("command-line.md", "The summary")) - {"--n-clusters", "--id-column"}
    columns = next(csv.reader(Path("scored.csv").read_text().splitlines()))
    assert len(columns) == 6 and set(columns) <= listed(section("command-line.md", "`pgmm predict`"))
    logged = EventAccumulator(str(out / "tensorboard" / "version_0")).Reload().Tags()
    tags = {re.sub(r"weights/\d\d", "weights/00", tag) for tag in logged["scalars"] + logged["images"]}
    assert "mixture" in tags and not tags - listed(section("training.md", "Tags"))


def test_the_changelog_begins_with_this_version():
    versions = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)
    assert versions[0] == pgmm.__version__ and f'\nversion = "{versions[0]}"' in (ROOT / "pyproject.toml").read_text()
