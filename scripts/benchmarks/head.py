"""The density head in a training loop: how even its cost is, and what it learns."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean, median
from time import perf_counter, process_time
from typing import Any

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, megabytes, quotient, table
from benchmarks.timing import wait_for

WIDTHS, N_CALLS, BATCH, N_CLASSES = (16, 64, 512, 2048), 400, 128, 10
N_HELD_OUT, LEVEL, N_SPLITS, N_UNSEEN, TIME_LIMIT = 5000, 0.05, 5, 10, 240
MNIST_WIDTHS = 64, 256, 512
EMBEDDINGS = "text/agnews", "text/banking77", "deep/cifar10", "deep/libri_many", "text/stackoverflow"


def measure(options: Options) -> Record:
    widths, n_calls, n_splits = (WIDTHS[:1], 20, 1) if options.quick else (WIDTHS, N_CALLS, N_SPLITS)
    loops = {
        str(width): run_isolated(train, options, TIME_LIMIT, width=width, n_calls=n_calls, device=options.device)
        for width in widths
    }
    return {
        "n_calls": n_calls,
        "mnist": {} if options.quick else on_mnist(options),
        "loops": loops,
        "real": run_isolated(on_real_data, options, TIME_LIMIT, n_splits=n_splits),
        "embeddings": run_isolated(on_embeddings, options, TIME_LIMIT, n_splits=min(n_splits, 3)),
    }


def on_mnist(options: Options) -> Record:
    from benchmarks import head_on_mnist as mnist

    def run(job: Callable, **arguments: Any) -> Record:
        return run_isolated(job, options, TIME_LIMIT, **arguments)

    if not mnist.folder().exists():
        return {}
    return {
        "detection": {str(width): run(mnist.detection, width=width, n_seeds=3) for width in MNIST_WIDTHS},
        "classifier": run(mnist.classification),
        "priors": {"told 10": run(mnist.prior, n_components=10), "free": run(mnist.prior, n_components=None)},
    }


def train(width: int, n_calls: int, device: str) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    torch.manual_seed(0)
    centres = 3 * torch.randn(N_CLASSES, width)
    clock = process_time if device == "cpu" and torch.get_num_threads() == 1 else perf_counter

    def draw(n: int) -> torch.Tensor:
        return (centres[torch.randint(N_CLASSES, (n,))] + torch.randn(n, width)).relu().to(device)

    def call(head: Callable) -> float:
        features = draw(BATCH).requires_grad_()
        wait_for(device)
        started = clock()
        head(features).mean().backward()
        wait_for(device)
        return clock() - started

    warm, head = (pgmm.DensityHead(width).to(device) for _ in range(2))
    for _ in range(20):  # torch loads each operation at its first use
        call(warm)
    times = [call(head) for _ in range(n_calls)]
    head.eval()
    yield {"median": median(times), "mean": mean(times), "worst": max(times)}
    yield {"eval": median(call(head) for _ in range(40)), "covariance": head.model.covariance}
    yield {"k": head.model.n_components, "bytes": sum(value.nbytes for value in head.state_dict().values())}
    yield {"flagged": (head.calibrate(draw(N_HELD_OUT)).p_value(draw(N_HELD_OUT)) < LEVEL).float().mean().item()}


def on_real_data(n_splits: int) -> Iterator[Record]:
    import numpy as np
    import torch
    from sklearn.datasets import load_digits

    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    accuracies = []
    for seed in range(n_splits):
        torch.manual_seed(seed)
        is_test = torch.rand(len(digits)) < 0.3
        head = fitted(pixels[~is_test].float(), digits[~is_test], 1)
        accuracies.append((head.class_log_prob(pixels[is_test]).argmax(1) == digits[is_test]).float().mean().item())
    yield {"digits": mean(accuracies)}
    if (path := Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled/features/imagenet50.npz")).exists():
        features, classes = (torch.tensor(np.load(path)[name]) for name in "xy")
        splits = [unseen_classes(features, classes.long(), seed) for seed in range(n_splits)]
        yield {"imagenet50": {name: mean(split[name] for split in splits) for name in splits[0]}}


def on_embeddings(n_splits: int) -> Iterator[Record]:
    import numpy as np
    import torch

    aurocs = {}
    for name in EMBEDDINGS:
        if (path := Path(os.environ.get("PGMM_DATA_DIR", ""), f"labelled/{name}.npz")).exists():
            features, classes = (torch.tensor(np.load(path)[key]) for key in "xy")
            splits = [last_classes_unseen(features.float(), classes.long(), seed) for seed in range(n_splits)]
            aurocs[path.stem] = {score: mean(split[score] for split in splits) for score in splits[0]}
    yield {"aurocs": aurocs}


def last_classes_unseen(features: Any, classes: Any, seed: int) -> dict[str, float]:
    """AUROCs after one pass, in batches of 64, over 70% of the rows of the first three quarters of the classes."""
    import torch
    from sklearn.metrics import roc_auc_score

    torch.manual_seed(seed)
    is_known = classes < 3 * (classes.max() + 1) // 4
    is_test = ~is_known | (torch.rand(len(classes)) < 0.3)
    x, y, test, unit = features[~is_test], classes[~is_test], features[is_test], torch.nn.functional.normalize
    scores = {
        "head without labels": fitted(x, None, 1, 64)(test),
        "the same with max_components=40": fitted(x, None, 1, 64, max_components=40)(test),
        "head with labels": fitted(x, y, 1, 64)(test),
        "the same with normalize=True": fitted(x, y, 1, 64, normalize=True)(test),
        "fifth nearest neighbour": -torch.cdist(unit(test), unit(x)).kthvalue(5).values,
    }
    return {name: float(roc_auc_score(is_known[is_test], score)) for name, score in scores.items()}


def fitted(features: Any, labels: Any, n_passes: int, batch: int = BATCH, **options: Any) -> Any:
    import torch

    import torch_pgmm as pgmm

    head = pgmm.DensityHead(features.shape[1], n_classes=None if labels is None else int(labels.max()) + 1, **options)
    for _ in range(n_passes):
        for rows in torch.randperm(len(features)).split(batch):
            head(features[rows], None if labels is None else labels[rows])
    return head.eval()


def unseen_classes(features: Any, classes: Any, seed: int) -> dict[str, float]:
    """The AUROC of each score for telling test rows of the known classes from those of the unseen."""
    import torch
    from sklearn.covariance import LedoitWolf
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score

    torch.manual_seed(seed)
    labels, is_test = torch.randperm(int(classes.max()) + 1)[classes], torch.rand(len(classes)) < 0.3
    is_known = labels <= labels.max() - N_UNSEEN
    x, y, test = features[is_known & ~is_test], labels[is_known & ~is_test], features[is_test]
    means = torch.stack([x[y == label].mean(0) for label in y.unique()])
    whitener = torch.linalg.cholesky(torch.tensor(LedoitWolf().fit(x - means[y]).precision_)).float()
    logits = torch.tensor(LogisticRegression(C=100, max_iter=1000).fit(x, y).decision_function(test))
    scores = {
        "head with labels, one pass": fitted(x, y, 1)(test),
        "head with labels, ten passes": fitted(x, y, 10)(test),
        "head without labels, one pass": fitted(x, None, 1)(test),
        "fifth nearest neighbour": -torch.cdist(test, x).kthvalue(5).values,
        "class-wise Mahalanobis": -torch.cdist(test @ whitener, means @ whitener).amin(1),
        "energy of a linear classifier": logits.logsumexp(1),
    }
    return {name: float(roc_auc_score(is_known[is_test], score)) for name, score in scores.items()}


def headlines(measured: Record) -> Iterator[Headline]:
    for width, loop in measured["loops"].items():
        for what, floor, ours, (other, key) in [
            ("worst", 15, loop.get("worst"), ("its median call", "median")),
            ("mean", 8, loop.get("mean"), ("an eval call", "eval")),
        ]:
            yield Headline(
                f"head's {what} training call, {width} columns",
                floor,
                3,
                loop.get("failure") or duration(ours),
                f"{other}, {duration(loop.get(key))}",
                quotient(ours, loop.get(key)),
                lower_is_better=True,
            )


def mnist_details(measured: Record) -> str:
    if not measured:
        return "The report on MNIST needs PGMM_DATA_DIR."
    by_width = {width: run["aurocs"] for width, run in measured["detection"].items() if "aurocs" in run}
    lines = [[name, *(f"{own[name]:.3f}" for own in by_width.values())] for name in next(iter(by_width.values()), ())]
    accuracies = [[name, f"{measured['classifier'].get(name, math.nan):.3f}"] for name in ("head", "linear")]
    priors = [
        [name, run.get("k", ABSENT), f"{run.get('ari', math.nan):.2f}"] for name, run in measured["priors"].items()
    ]
    return "\n\n".join(
        [
            table(["AUROC on rows of length 1, by the number of features", *by_width], lines),
            table(["classifier under cross-entropy", "accuracy"], accuracies),
            table(["a VAE's prior", "K", "ARI"], priors),
        ]
    )


def details(measured: Record) -> str:
    loops = [
        [
            width,
            loop["covariance"],
            *(duration(loop[key]) for key in ("median", "mean", "worst", "eval")),
            megabytes(loop["bytes"]),
            loop["k"],
            f"{loop['flagged']:.1%}",
        ]
        for width, loop in measured["loops"].items()
        if "flagged" in loop
    ]
    header = ["columns", "covariance", "median call", "mean", "worst", "eval call", "state_dict", "K", "flagged"]
    real = measured["real"]
    aurocs = [[name, f"{value:.3f}"] for name, value in real.get("imagenet50", {}).items()]
    unseen = table([f"score on imagenet50, {N_UNSEEN} classes unseen", "AUROC"], aurocs)
    sets = measured.get("embeddings", {}).get("aurocs", {})
    by_score = {score: [own[score] for own in sets.values()] for score in next(iter(sets.values()), ())}
    lines = [[score, *(f"{value:.3f}" for value in (*values, mean(values)))] for score, values in by_score.items()]
    embeddings = table(["AUROC, a quarter of the classes unseen", *sets, "mean"], lines)
    return f"""## Density head

{measured["n_calls"]} calls with the defaults, forward and backward, on batches of {BATCH} from {N_CLASSES} separated
classes of rectified features. "Flagged" is the share of fresh rows with a `p_value` below {LEVEL}, after `calibrate`.

{table(header, loops)}

{mnist_details(measured.get("mnist", {}))}

With labels, one pass over the raw pixels of 70% of scikit-learn's digits gives an accuracy of
{f"{real['digits']:.3f}" if "digits" in real else ABSENT} on the rest.

{unseen if aurocs else "The report on imagenet50 needs PGMM_DATA_DIR."}

{embeddings if sets else "The report on embeddings needs PGMM_DATA_DIR."}"""
