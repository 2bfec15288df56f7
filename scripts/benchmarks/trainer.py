"""A user's own Lightning Trainer against a bare loop of steps."""

from collections.abc import Callable, Iterator

from benchmarks.clusters import make_clusters
from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient
from benchmarks.timing import timed, wait_for

BATCH_ROWS, N_FEATURES, N_COMPONENTS = 4096, 16, 32
LAMBDA = 1e-6  # the penalty is computed but kills nothing, so K is the same throughout
REPEATS, TIME_LIMIT = 3, 120


def measure(options: Options) -> Record:
    n_batches, n_epochs = (4, 1) if options.quick else (128, 4)
    arguments = {"device": options.device, "n_batches": n_batches, "n_epochs": n_epochs}
    return {"n_steps": n_batches * n_epochs} | run_isolated(time_loops, options, TIME_LIMIT, **arguments)


def quiet_trainer_options(device: str) -> Record:
    accelerator, _, index = device.partition(":")
    switches = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary")
    devices = [int(index)] if index and accelerator != "cpu" else 1
    return {"accelerator": accelerator, "devices": devices, **dict.fromkeys(switches, False)}


def time_loops(device: str, n_batches: int, n_epochs: int) -> Iterator[Record]:
    import torch
    from lightning.pytorch import Trainer
    from torch.utils.data import DataLoader

    import torch_pgmm as pgmm
    from torch_pgmm.training import PGMMModule, PruneComponents

    rows, start = make_clusters(n_batches * BATCH_ROWS, N_FEATURES, N_COMPONENTS)
    batches = torch.from_numpy(rows).to(device).split(BATCH_ROWS)

    def bare(model: pgmm.PenalizedGMM) -> None:
        em = pgmm.StochasticEM(model, lam=LAMBDA)
        for batch in batches * n_epochs:
            em.step(batch)

    def lightning(model: pgmm.PenalizedGMM) -> None:
        trainer = Trainer(max_epochs=n_epochs, callbacks=[PruneComponents()], **quiet_trainer_options(device))
        trainer.fit(PGMMModule(model, lam=LAMBDA), DataLoader(batches, batch_size=None))

    def run(loop: Callable[[pgmm.PenalizedGMM], None]) -> float:
        model = pgmm.PenalizedGMM.from_parameters(*start).to(device)
        seconds = timed(lambda: (loop(model), wait_for(device)))[0]
        if model.n_components != N_COMPONENTS:
            raise RuntimeError(f"Only {model.n_components} components are left, so the loops are not comparable.")
        return seconds

    # The loops take turns, so that a busy spell slows both.
    bare_times, lightning_times = zip(*((run(bare), run(lightning)) for _ in range(REPEATS)), strict=True)
    yield {"bare": min(bare_times), "lightning": min(lightning_times)}


def rate_text(measured: Record, loop: str) -> str:
    if loop not in measured:
        return measured["failure"]
    step_seconds = measured[loop] / measured["n_steps"]
    return f"{BATCH_ROWS / step_seconds:,.0f} rows/s ({duration(step_seconds)} a step)"


def headlines(measured: Record) -> Iterator[Headline]:
    yield Headline(
        f"Lightning, {BATCH_ROWS:,} x {N_FEATURES} batches, K = {N_COMPONENTS}",
        0.6,
        0.9,
        rate_text(measured, "lightning"),
        f"bare loop, {rate_text(measured, 'bare')}",
        quotient(measured.get("bare"), measured.get("lightning")),
    )


def details(measured: Record) -> str:
    return f"""## Lightning

{measured["n_steps"]} steps, best of {REPEATS}. The Trainer has `PGMMModule`, `PruneComponents` and a DataLoader of \
ready batches, and no logger,
progress bar or checkpoints; its set-up is timed too. The bare loop calls `StochasticEM.step` on the same batches."""
