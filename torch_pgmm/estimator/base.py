"""What the estimators share: their input, `partial_fit` after `fit`, and pickles that hold no rows."""

import zlib
from copy import deepcopy
from inspect import signature
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import (
    _check_n_features,
    _check_sample_weight,
    check_array,
    check_is_fitted,
    validate_data,
)

from torch_pgmm.data.frames import FrameMatcher, is_frame, is_lazy_frame, is_plain_frame, values_of
from torch_pgmm.data.inputs import lookalike_notices, warn_caller
from torch_pgmm.engines import Engine, synced
from torch_pgmm.estimator.continuation import Seen, engine_after
from torch_pgmm.estimator.fitting import seed_from
from torch_pgmm.estimator.parameters import structure_for
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.runtime.checks import plain, plain_values
from torch_pgmm.runtime.storage import FORMAT_VERSION, check_version
from torch_pgmm.selection.streaming.search import StreamingSearch

MAX_PER_ROW_BYTES = 4096  # that an attribute with a value for each row may add to a pickle


class MixtureEstimator(BaseEstimator):
    """A subclass has the parameters that are declared here."""

    covariance_type: Any
    rank: int | None
    missing: str
    random_state: Any
    device: str

    _per_row: ClassVar[tuple[str, ...]] = ("labels_",)
    _model: PenalizedGMM | None = None
    _engine: Engine | None = None  # from the first `partial_fit` on
    _seen: Seen | None = None  # until then
    _picks_features = False  # whether they were picked from a table, and so must be from later ones

    @property
    def model_(self) -> PenalizedGMM:
        """The fitted `PenalizedGMM`."""
        return self._fitted()

    @model_.setter
    def model_(self, model: PenalizedGMM) -> None:
        self._model, self._engine = model, None

    @property
    def n_components_(self) -> int:
        """The number of components that were found, K."""
        return self._fitted().n_components

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row: (n, d) -> (n,)."""
        return self._fitted().log_prob(self._rows(X)).cpu().numpy()

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit to the (n, d) rows `X`, and return a copy of `labels_`, (n,)."""
        return self.fit(X, sample_weight=sample_weight).labels_.copy()

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_seen": self._seen and vars(self._seen), "format_version": FORMAT_VERSION}
        packed = {name: _packed(state.pop(name)) for name in self._per_row if name in state}
        return {
            **state,
            "per_row": {name: value for name, value in packed.items() if len(value[0]) <= MAX_PER_ROW_BYTES},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state.pop("format_version", 1), "The pickle")
        if "model_" in state:  # an earlier format, with rows
            state["_model"], rows = state.pop("model_"), state["_seen"]
            state["_seen"] = rows and vars(Seen.among(getattr(rows, "__dict__", rows), state["min_variance"]))
        per_row = {name: _unpacked(*value) for name, value in state.pop("per_row", {}).items()}
        state = self._defaults() | state  # with the defaults of parameters that were added since
        super().__setstate__({**state, **per_row, "_seen": Seen(**state["_seen"]) if state.get("_seen") else None})
        if self._model:  # format 1 kept the names in the estimator alone
            self._named(self._model)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Unlike a pickle, a copy leaves nothing out."""
        memo[id(self)] = copy = object.__new__(type(self))
        copy.__dict__ = deepcopy(self.__dict__, memo)
        return copy

    def __sklearn_is_fitted__(self) -> bool:
        return self._model is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        options = signature(cls).parameters.values()
        return {option.name: option.default for option in options if option.default is not option.empty}

    def _parameters(self) -> SimpleNamespace:
        """With Python's scalars for those of NumPy, which a grid over `np.arange` sets."""
        return SimpleNamespace(**plain_values(self.get_params(deep=False)))

    def _fitted(self) -> PenalizedGMM:
        check_is_fitted(self)
        assert self._model
        return self._model

    def _rows(self, X: Any) -> np.ndarray:
        return self._validated(X, None, reset=False)[0]

    def _validated(self, X: Any, sample_weight: Any, reset: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """A frame that is features and nothing else is checked by scikit-learn's rules; others are read by ours."""
        finite = "allow-nan" if self.missing == "marginalize" else True
        rules: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": finite}
        weight_column = sample_weight if isinstance(sample_weight, str) else None
        frames = FrameMatcher(None if reset else self._names(), weight_column, converts_text=True)
        is_table, has_picked = is_frame(X) or is_lazy_frame(X), self._picks_features and not reset
        if picks := has_picked or weight_column is not None or (is_table and not is_plain_frame(X)):
            X, weights = frames.read_whole(X)
            sample_weight = sample_weight if weights is None else weights.numpy()
            X = check_array(values_of(X), input_name="X", estimator=self, **rules)
            _check_n_features(self, X, reset=reset)
            if reset:
                self.__dict__.pop("feature_names_in_", None)
                if frames.columns:
                    self.feature_names_in_ = np.array(frames.columns, dtype=object)
        else:
            X = validate_data(self, X, reset=reset, **rules)
        if reset:
            self._picks_features = picks
            warn_caller(frames.notices + lookalike_notices(X, self._names()))
        if sample_weight is None:
            return X, None
        return X, _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _named(self, model: PenalizedGMM) -> PenalizedGMM:
        """It was fitted to an array, but is to match frames by name."""
        model.columns = model.columns or self._names()
        return model

    def _unfitted(self, X: np.ndarray, n_components: int) -> PenalizedGMM:
        options: dict[str, Any] = {"rank": plain(self.rank), "missing": self.missing, "device": self.device}
        structure = structure_for(self.covariance_type, rank=self.rank)
        dtype = torch.float32 if X.dtype == np.float32 else torch.float64
        return PenalizedGMM(X.shape[1], plain(n_components), structure, dtype=dtype, **options)

    def _step(self, X: np.ndarray, weights: Any, model: PenalizedGMM, kind: Any, **options: Any) -> Engine:
        """One step of the engine, which is a `kind` that starts from `model` if there is none yet."""
        if not (engine := self._engine):
            options = plain_values(options) | {"seed": seed_from(self.random_state), "distributed": False}
            engine = engine_after(self._seen, model, kind, **options)
            with synced(engine) as em:
                if isinstance(em, StreamingSearch) and self.covariance_type not in (None, "auto"):
                    em.chooses_structure = False
        engine.step(X, weights)
        self._model, self._engine, self._seen = self._named(engine.model), engine, None
        return engine


def _packed(values: np.ndarray) -> tuple[bytes, str, str]:
    narrow = values.astype(np.min_scalar_type(-int(abs(values).max()) - 1)) if values.dtype.kind == "i" else values
    return zlib.compress(narrow.tobytes()), narrow.dtype.str, values.dtype.str


def _unpacked(data: bytes, narrow: str, dtype: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(data), narrow).astype(dtype)
