"""The compiled CPU kernel."""

import ctypes
import math
import os
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Diagonal, Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import library, tied
from torch_pgmm.kernels.base import N_RANKED, TRUNCATED_MARGIN, Kernel, Ranking, Shortlists
from torch_pgmm.runtime.checks import has_own_storage
from torch_pgmm.runtime.threads import THREAD_BYTES

LIBRARY = library.load()

# Columns for full covariances, for the others, and for any with 16-byte vectors. Beyond them, and beyond this rank,
# matrix products are faster.
MAX_FULL_FEATURES, MAX_FEATURES, MAX_GENERIC_FEATURES, MAX_RANK = 256, 1024, 96, 32
MAX_LOW_RANK_AS_FULL = 10  # columns, up to which a triangle takes fewer flops than the two products with the loadings
# Rounding grows with a component's conditioning: the sum over columns of variance x precision. Up to the first limit,
# all rows are worked in float32. Up to the second, divided by the columns, float32 keeps log-densities within 1e-3, so
# only a tile that meets a worse component takes float64. Beyond the third all do. All three were found by experiment.
FLOAT32_CONDITIONING, TILE_CONDITIONING, FLOAT64_CONDITIONING = 1e4, 4e6, 1e11
WORK_PER_THREAD = 2**19  # multiply-adds: about 0.1 ms, which is what it costs to wake a thread
# Nats below a row's best, from where a component is left out: where its share no longer shows in the float type, and
# where only the best matters.
MARGINS, LABEL_MARGIN = {torch.float32: 23.0, torch.float64: 37.0}, 0.5
# Routing a row costs about 64 narrow components, or 2^14 entries of factors. It takes two tiles to sort anything.
MIN_ROUTED_COMPONENTS, MIN_ROUTED_VALUES, MIN_ROUTED_ROWS = 64, 2**14, 2 * library.TILE
N_PIVOTS = 32  # components, at most. A row goes by its best two, which makes about as many groups as there are tiles.
MIN_PROBED_ROWS, PROBE_ROWS = 2**12, 32
# Routing is skipped if, on average, more than this share of a distance is needed to show that it does not matter.
MAX_NEEDED_SHARE = 0.55
FIRST_COLUMNS = 16  # of wide rows, which route them if that is enough: one cache line of float32


class _Pivots(NamedTuple):
    """The components by which rows are routed."""

    indices: Tensor
    means: Tensor
    deviations: Tensor  # of the columns


def why_absent() -> str | None:
    """Why the compiled kernel is not in use, with the remedy, or None if it is."""
    if LIBRARY is not None:
        return None
    if os.environ.get("PGMM_FUSED") == "0":
        return "PGMM_FUSED=0 turns it off"
    return "install torch_pgmm again on this machine, with a C++17 compiler at hand"


def suits(mixture: Mixture, rows: Tensor) -> bool:
    if LIBRARY is None or not rows.is_cpu or (mixture.covariance.rank or 0) > MAX_RANK or tied.is_shared(mixture):
        return False
    widest = MAX_FULL_FEATURES if isinstance(mixture.covariance, Full) else MAX_FEATURES
    return mixture.n_features <= (MAX_GENERIC_FEATURES if LIBRARY.instruction_set == "generic" else widest)


class Packed:
    """A mixture in the library's layout, for rows of `dtype`."""

    def __init__(self, mixture: Mixture, dtype: torch.dtype) -> None:
        assert LIBRARY is not None
        covariance, (size, d) = mixture.covariance, mixture.means.shape
        if isinstance(covariance, LowRank) and d <= max(MAX_LOW_RANK_AS_FULL, covariance.rank):
            covariance = Full.from_matrices(covariance.matrices())
        kinds = {Full: library.FULL, Diagonal: library.DIAGONAL, LowRank: library.LOW_RANK}
        structure = next(kind for family, kind in kinds.items() if isinstance(covariance, family))
        self.components = library.Components(size, d, covariance.rank or 0, structure)
        self._doubles = torch.empty(LIBRARY.packed_size(self.components), dtype=torch.float64, device="cpu")
        self.components.doubles = _address(self._doubles)
        parts = [part.double().contiguous() for part in (mixture.weights, mixture.means, covariance.factor)]
        is_single, n_threads = dtype == torch.float32, _n_threads(covariance.factor.numel() * d // 2, size)
        worst = LIBRARY.pack(self.components, *map(_address, parts), is_single, n_threads)
        self.conditioning = worst if is_single else math.inf
        self.centres = mixture.means.float().to(mixture.means.dtype) if is_single else mixture.means
        if self.conditioning < FLOAT64_CONDITIONING:
            self._floats = self._doubles.float()
            self.components.floats = _address(self._floats)


class FusedKernel(Kernel):
    """Densities, posterior and sums in one sweep, with no K x n tensor unless one is asked for.

    With many or wide components, rows are first routed to a few pivots among them. Rows that go the same way form a
    tile, and a tile skips every component that is shown to be too far to matter.
    """

    cache_values = 2**21

    def __init__(self, mixture: Mixture, dtype: torch.dtype) -> None:
        self._packed, self._rows_dtype = Packed(mixture, dtype), dtype
        self._routes = len(mixture) >= MIN_ROUTED_COMPONENTS or mixture.covariance.factor.numel() >= MIN_ROUTED_VALUES
        is_well_conditioned = self._packed.conditioning < FLOAT32_CONDITIONING
        super().__init__(
            mixture, torch.float32 if is_well_conditioned else torch.float64, len(mixture) + mixture.n_features
        )
        self.span_rows = 2**18
        # K components that are each this far below the best are together 1e-4 of a row.
        self._routed_margin = MARGINS[dtype] if dtype == torch.float64 else 9.2 + math.log(len(mixture))

    def log_joint(self, rows: Tensor) -> Tensor:
        self._rows, out = rows, self._buffer("log_joint", len(self.mixture), len(rows))
        self._sweep(rows, log_joint=out)
        return out

    def log_density(self, rows: Tensor) -> Tensor:
        out = self._buffer("log_density", len(rows))
        self._sweep(rows, self._route_if_it_pays(rows), log_density=out)
        return out

    def labels(self, rows: Tensor) -> Tensor:
        ranked = _new_ranks(rows)
        self._sweep(rows, self._route_if_it_pays(rows), margin=LABEL_MARGIN, ranked=ranked)
        return ranked[:, 0].long()

    def assignments(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ranked, shares, log_density = self._rank(rows, self._route_if_it_pays(rows))
        return ranked[:, 0].long(), shares[:, 0], log_density

    def draw(self, rows: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Among the row's few likeliest components, if there are many."""
        if not self._routes:
            parts = [Kernel.draw(self, rows[chunk], uniforms[chunk]) for chunk in self.chunks(len(rows) or 1)]
            drawn, log_joints = (torch.cat(part) for part in zip(*parts, strict=True))
            return drawn, log_joints
        ranked, shares, log_density = self._rank(rows, self._route(rows))
        cumulative = shares.T.contiguous().cumsum(0)
        places = (cumulative[:-1] < uniforms.to(self.dtype) * cumulative[-1]).sum(0).unsqueeze(1)
        return ranked.gather(1, places)[:, 0].long(), shares.gather(1, places)[:, 0].log_().add_(log_density)

    def accumulate(self, responsibilities: Tensor) -> None:
        assert responsibilities.shape == (len(self.mixture), len(self._rows))
        self._sweep(self._rows, with_sums=True, responsibilities=responsibilities.to(self.dtype).contiguous())

    def absorb(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        return self._sweep(rows, self._route_if_it_pays(rows), weights, with_sums=True)["totals"][0]

    def absorb_ranked(self, rows: Tensor, weights: Tensor | None, shortlists: Shortlists | None) -> Ranking:
        found = self._sweep(rows, shortlists or self._route(rows), weights, with_sums=True, ranked=_new_ranks(rows))
        return Ranking(found["ranked"], found["totals"][0], found["totals"][1])

    def tally(
        self, rows: Tensor, weights: Tensor, sampling_weights: Tensor, with_entropy: bool
    ) -> tuple[Tensor, Tensor]:
        found = self._sweep(rows, self._route(rows), weights, sampling_weights, with_entropy=with_entropy)
        return found["totals"][::2], found["tallies"][:, :3]

    def tally_listed(
        self, rows: Tensor, weights: Tensor, sampling_weights: Tensor | None, shortlists: Shortlists, with_sums: bool
    ) -> tuple[Tensor, Tensor]:
        """With the posterior over shortlists: the (K, 4) tallies of native/task.h, and each row's log-density."""
        out: dict[str, Any] = {} if with_sums else {"log_density": self._buffer("log_density", len(rows))}
        found = self._sweep(
            rows, shortlists, weights, weights if sampling_weights is None else sampling_weights, with_sums, **out
        )
        return found["tallies"], found.get("log_density", weights[:0])

    def merge_gains(self, rows: Tensor, weights: Tensor | None, merged: Mixture, pairs: Tensor) -> Tensor:
        """The change in log-likelihood if each of `merged` took the place of its pair among the (M, 2) `pairs`."""
        stand_ins, pairs = Packed(merged, self._rows_dtype), pairs.int().contiguous()
        assert pairs.shape == (len(merged), 2) and 0 <= pairs.min() <= pairs.max() < len(self.mixture)
        return self._sweep(rows, self._route(rows), weights, merged=stand_ins, pairs=pairs)["merge_gains"]

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sums, d = self._sums[0], self.mixture.n_features
        scatter, structure = sums[:, 1 + d :], self._packed.components.structure
        if structure == library.FULL:
            scatter = self.mixture.covariance.scatter_of(scatter.unflatten(1, (d, d)))
        elif structure == library.LOW_RANK:
            scatter = scatter.unflatten(1, (-1, d)).mT
        return self._packed.centres, sums[:, 0], sums[:, 1 : 1 + d], scatter

    def _rank(self, rows: Tensor, shortlists: Shortlists | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's likeliest components, their shares, and its log-density."""
        ranked = _new_ranks(rows)
        shares, log_density = self._buffer("shares", *ranked.shape), self._buffer("log_density", len(rows))
        self._sweep(rows, shortlists, ranked=ranked, ranked_shares=shares, log_density=log_density)
        return ranked, shares, log_density

    def _route(self, rows: Tensor) -> Shortlists | None:
        """For each row its likeliest pivots, by their variances alone. Every other component is still considered."""
        if not self._routes or len(rows) < MIN_ROUTED_ROWS:
            return None
        return self._route_by(rows, self._pivots)

    def _route_if_it_pays(self, rows: Tensor) -> Shortlists | None:
        """A few of the rows may show that the components overlap, or that their first columns tell them apart."""
        is_ill_conditioned = self.dtype != self._rows_dtype  # then only routing keeps most tiles in float32
        if not self._routes or len(rows) < MIN_PROBED_ROWS or is_ill_conditioned:
            return self._route(rows)
        probe, peaks = rows[:: len(rows) // PROBE_ROWS][:PROBE_ROWS], self.mixture.log_peaks().unsqueeze(1)
        log_joint = self._sweep(probe, log_joint=self._buffer("probe", len(peaks), PROBE_ROWS))["log_joint"]
        needed_shares = (peaks - log_joint.amax(0) + self._routed_margin) / (peaks - log_joint).clamp(min=1)
        if needed_shares.clamp(0, 1).mean() > MAX_NEEDED_SHARE:
            return None
        if rows.shape[1] >= 3 * FIRST_COLUMNS and len((pivots := self._pivots).indices) > 1:
            means, deviations = pivots.means[:, :FIRST_COLUMNS], pivots.deviations[:, :FIRST_COLUMNS]
            distances = ((probe[:, None, :FIRST_COLUMNS] - means) / deviations).square().sum(2)
            if distances.topk(2, largest=False).values.diff().min() > 2 * TRUNCATED_MARGIN:
                return self._route_by(rows[:, :FIRST_COLUMNS], _Pivots(pivots.indices, means, deviations))
        return self._route(rows)

    def _route_by(self, rows: Tensor, pivots: _Pivots) -> Shortlists:
        spreads = Mixture(pivots.means.new_ones(len(pivots.means)), pivots.means, Diagonal(pivots.deviations))
        router = FusedKernel(spreads, rows.dtype)
        ranked = router._sweep(rows, ranked=_new_ranks(rows))["ranked"]
        return Shortlists(pivots.indices[ranked[:, :2]], len(self.mixture))

    @cached_property
    def _pivots(self) -> _Pivots:
        size, factor = len(self.mixture), self.mixture.covariance.factor
        count = min(N_PIVOTS, size, factor.numel() // (4 * self.mixture.n_features))  # at most a quarter of the work
        indices = torch.linspace(0, size - 1, count, device="cpu").long()
        chosen = self.mixture if count == size else self.mixture[indices]
        return _Pivots(indices.int(), chosen.means, chosen.covariance.variances().sqrt())

    def _sweep(
        self,
        rows: Tensor,
        shortlists: Shortlists | None = None,
        weights: Tensor | None = None,
        sampling_weights: Tensor | None = None,
        with_sums: bool = False,
        with_entropy: bool = False,
        margin: float | None = None,
        merged: Packed | None = None,
        **arrays: Tensor,
    ) -> dict[str, Tensor]:
        """Runs a `library.Task` with some more `arrays`, and returns all. `sampling_weights` ask for the tallies."""
        assert LIBRARY is not None
        components, n_rows = self._packed.components, len(rows)
        size, d = components.size, components.n_features
        task = library.Task(ctypes.pointer(components), n_rows, rows_are_double=rows.dtype == torch.float64)
        task.others_are_double, task.wants_entropy = self.dtype == torch.float64, with_entropy
        task.margin = self._routed_margin if self._routes and n_rows >= MIN_PROBED_ROWS else MARGINS[self.dtype]
        task.float_limit = 0 if task.others_are_double else math.inf
        arrays["rows"] = (rows if task.rows_are_double else rows.float()).resolve_neg().contiguous()
        shapes: dict[str, tuple[int, ...]] = {"totals": (library.N_TOTALS,)}  # of each thread's part
        if weights is not None:
            arrays["weights"] = weights.double().contiguous()
        if sampling_weights is not None:
            arrays["sampling_weights"], shapes["tallies"] = (
                sampling_weights.double().contiguous(),
                (size, library.N_TALLIES),
            )
        if shortlists is not None:
            arrays["candidates"] = shortlists.candidates.int().contiguous()
            task.n_candidates, task.n_others, task.turn = shortlists.candidates.shape[1], *shortlists[1:]
            task.margin = self._routed_margin if shortlists.n_others >= size else TRUNCATED_MARGIN
            if components.floats:  # similar rows share a tile, so few tiles meet an ill-conditioned component
                task.float_limit = max(TILE_CONDITIONING / max(d, 10), FLOAT32_CONDITIONING)
        task.margin = margin or task.margin
        if merged is not None:
            task.merged, shapes["merge_gains"] = ctypes.pointer(merged.components), (merged.components.size,)
            task.float_limit = task.float_limit if merged.components.floats else 0
        if with_sums:
            shapes["sums"] = (size, 1 + d * (1 + (d if components.structure == library.FULL else 1 + components.rank)))
        # A thread needs a tile to work on, and memory for its own sums, a tile's log-joints and five copies of a tile.
        own_bytes = 8 * (sum(map(math.prod, shapes.values())) + library.TILE * (size + 5 * d))
        most_threads = min(math.ceil(n_rows / library.TILE), 1 + THREAD_BYTES // own_bytes)
        task.n_threads = _n_threads(n_rows * (self.mixture.covariance.factor.numel() + 8 * size), most_threads)
        parts = {name: rows.new_empty(task.n_threads, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        # The library trusts its pointers.
        assert rows.shape[1] == d
        assert all(len(arrays.get(name, rows)) == n_rows for name in ("weights", "sampling_weights", "candidates"))
        for name, array in (arrays | parts).items():
            setattr(task, name, _address(array))
        LIBRARY.sweep(task)
        totals = {name: part[0].clone() if len(part) > 1 else part[0] for name, part in parts.items()}
        if with_sums:
            self._add(totals["sums"])
        return arrays | totals


def _address(array: Tensor) -> int:
    """The one way by which memory reaches the library."""
    if not (array.is_cpu and has_own_storage(array)) or array.is_neg():
        raise TypeError(
            f"The compiled kernel was given a {type(array).__name__} with no plain storage on the CPU: give the model "
            "and the rows as plain tensors, outside any transform of torch.func."
        )
    return array.data_ptr()


def _new_ranks(rows: Tensor) -> Tensor:
    return rows.new_empty(len(rows), N_RANKED, dtype=torch.int32)


def _n_threads(work: int, most: int) -> int:
    return max(min(torch.get_num_threads(), work // WORK_PER_THREAD, most), 1)
