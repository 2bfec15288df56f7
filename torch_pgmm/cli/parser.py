"""The commands' arguments. Those of `fit` are also the keys of its YAML configs."""

from argparse import SUPPRESS
from itertools import islice
from typing import Any, Literal, NoReturn

from jsonargparse import ArgumentParser, Namespace

from torch_pgmm import __version__


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        message = " ".join(message.split()).replace("fit.out", "--out")
        if "Does not validate against any of the Union subtypes" in message:  # a dump of every type that was tried
            kinds = {"int": "a whole number", "float": "a finite number", "bool": "true or false", "str": "text"}
            wanted = [kind for name, kind in kinds.items() if f"<class '{name}'>" in message]
            message = f"{message.partition('Does not validate')[0]}expected {' or '.join(wanted)}"
        raise ValueError(f"{message} (see pgmm COMMAND --help)")


def parse(argv: list[str]) -> Namespace:
    """What is typed beats a config, wherever `--config` stands."""
    configs, typed, words = [], [], iter(argv[1:])
    for word in words:
        if word.partition("=")[0] == "--config":
            configs += [word] if "=" in word else [word, *islice(words, 1)]
        else:
            typed.append(word)
    for flag in ("--columns", "--exclude"):
        if sum(word.partition("=")[0] == flag for word in typed) > 1:
            raise ValueError(f"{flag} is given twice: give it once, followed by all the names.")
    return _build_parser().parse_args([*argv[:1], *configs, *typed])


def _build_parser() -> ArgumentParser:
    parser = _Parser(prog="pgmm", description="Gaussian mixtures that find their own components and clusters.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subcommands()
    commands.add_subcommand("fit", _fit_parser(), help="Find the clusters in a file, and a mixture that describes it.")
    commands.add_subcommand("predict", _predict_parser(), help="Give each row's component and log-density.")
    commands.add_subcommand("sample", _sample_parser(), help="Draw rows from a model.")
    commands.add_subcommand("show", _show_parser(), help="Print a model's clusters and components.")
    return parser


def _fit_parser() -> ArgumentParser:
    parser = _Parser(description="Fit a mixture, and write the model, a summary, plots and TensorBoard events.")
    add = parser.add_argument
    add(
        "data",
        nargs="?",
        default=SUPPRESS,
        help="A CSV, Parquet or .npy file, a workbook, a folder of them, or example:one|two|drift.",
    )
    add("--out", type=str, required=True, help="The folder for the results.")
    add("--config", action="config", help="A YAML file of these options. Flags override it.")
    add("--json", action="store_true", help="Print the summary as one JSON object.")
    add("--quiet", action="store_true", help="Show no progress bar.")

    add = parser.add_argument_group("Columns").add_argument
    add("--columns", type=str, nargs="+", help="Use only these columns.")
    add("--exclude", type=str, nargs="+", help="Leave these columns out.")
    add("--weight-column", type=str | None, help="The column that says how many times each row counts.")
    add("--id-column", type=str | None, help="The column, such as a text, by which to show typical and odd rows.")
    add("--missing", type=Literal["marginalize", "error"], default="marginalize", help="What an empty cell means.")
    _add_file_options(parser)

    add = parser.add_argument_group("Model and search").add_argument
    structures = "full, diag, spherical, tied, lowrank, mclust's EII to VVV, or auto. Default: full on ample rows."
    add("--covariance", type=str | None, help=structures)
    add("--rank", type=int | None, help="Of a lowrank covariance.")
    add("--min-variance", type=float | None, help="The floor of each column's variance.")
    add("--shrinkage", type=bool | None, help="true or false. By default, only where rows are scarce.")
    add("--exact", action="store_true", help="Score every row against every component in each pass.")
    add("--penalty", type=str, default="log", help="log or scad.")
    add("--criterion", type=Literal["bic", "icl", "aic"], default="bic", help="What chooses the winner.")
    add("--search", type=Literal["path", "grid"], default="path", help="grid is the paper's procedure.")
    add("--max-components", type=int | None, help="Where the search starts, and what it never exceeds.")
    add("--n-components", type=int | None, help="Skip the search: make one run from this many components.")
    add("--lam", type=float | None, help="The lambda of that one run; without it, plain EM.")
    add("--n-clusters", type=int | None, help="Cut the tree of components into this many clusters.")

    add = parser.add_argument_group("Running").add_argument
    add("--init", type=str, default="kmeans", help="kmeans, kmeans++, or a model file to start from.")
    add("--batch-size", type=int | None, help="Use stochastic EM, with batches of this many rows.")
    add("--half-life", type=float | None, help="Read the data as a stream whose rows fade after this many.")
    add("--reservoir-size", type=int | None, help="The most rows to hold in memory.")
    add("--max-epochs", type=int | None, help="The most passes of a run.")
    add("--tol", type=float | None, help="Stop a run when the objective moves by less than this per row.")
    add("--seed", type=int, default=0, help="Fixes the result.")
    add("--device", type=str | None, help="Such as cuda:0.")
    add("--devices", type=int | None, help="The number of processes on this machine.")
    add("--trainer", type=dict[str, Any], default={}, help="Options for Lightning's Trainer, as --trainer.NAME VALUE.")
    add("--checkpoint-seconds", type=float, default=30.0, help="The time between checkpoints.")
    add("--resume", action="store_true", help="Go on from the checkpoint in the --out folder.")
    return parser


def _predict_parser() -> ArgumentParser:
    parser = _model_parser("Write each row's component, its probability and the row's log-density, as CSV.")
    parser.add_argument("data", help="A file or folder with the model's columns.")
    parser.add_argument("--out", type=str | None, help="The CSV file to write, instead of standard output.")
    parser.add_argument("--id-column", type=str | None, help="A column to carry through to the output.")
    parser.add_argument("--clusters", action="store_true", help="Add the cluster and its probability.")
    parser.add_argument("--noise", action="store_true", help="As --clusters, with -1 for rows of the background.")
    parser.add_argument("--p-value", action="store_true", help="Add the share of ordinary rows of lower density.")
    parser.add_argument("--device", type=str, default="cpu", help="Such as cuda:0.")
    _add_file_options(parser)
    return parser


def _sample_parser() -> ArgumentParser:
    parser = _model_parser("Write random rows of a model, as CSV.")
    parser.add_argument("--n", "-n", type=int, default=1000, help="How many rows.")
    parser.add_argument("--seed", type=int, default=0, help="Fixes the rows.")
    parser.add_argument("--out", type=str | None, help="The CSV file to write, instead of standard output.")
    return parser


def _show_parser() -> ArgumentParser:
    parser = _model_parser("Print a model's clusters and components.")
    parser.add_argument("--json", action="store_true", help="Print the parameters as one JSON object.")
    return parser


def _model_parser(description: str) -> ArgumentParser:
    parser = _Parser(description=description)
    parser.add_argument("model", help="A model file, or the folder that `pgmm fit` wrote.")
    return parser


def _add_file_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("File format, where it cannot be detected").add_argument
    add("--encoding", type=str, help="Such as cp1250.")
    add("--delimiter", type=str, help="One character, tab or space.")
    add("--decimal", type=str, help="The decimal mark: . or ,")
    add("--header", type=bool | None, help="Whether the first row holds the names.")
    add("--sheet", type=str, help="Of a workbook.")


def file_options(arguments: Any) -> dict[str, Any]:
    return {name: arguments[name] for name in ("encoding", "delimiter", "decimal", "header", "sheet")}
