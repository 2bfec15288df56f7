"""Rows and their clusters for TensorBoard's projector, which reads plain files beside the events."""

from pathlib import Path

import pyarrow as pa
from pyarrow import csv

from torch_pgmm.data.columns import printable
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.reporting.survey import Picked

MAX_CATEGORIES, N_COLOURS = 50, 10  # the projector colours by no column with more values, and has ten colours
CONFIG = 'embeddings { tensor_name: "rows" tensor_path: "tensors.tsv" metadata_path: "metadata.tsv" }\n'


def write_projector(folder: Path, model: PenalizedGMM, rows: Picked) -> None:
    """The projector labels a point with the first column of text, so the ids lead."""
    columns = {} if rows.ids is None else {"id": list(map(printable, rows.ids))}
    columns["cluster"] = [f"cluster {label}" if label >= 0 else "background" for label in rows.clusters.tolist()]
    if len(set(columns["cluster"])) > MAX_CATEGORIES:
        columns["colour"] = [
            f"colour {label % N_COLOURS}" if label >= 0 else "none" for label in rows.clusters.tolist()
        ]
    columns["row"] = list(map(str, rows.numbers.tolist()))
    lines = ["\t".join(cells) + "\n" for cells in (columns, *zip(*columns.values(), strict=True))]
    values = (model.impute(rows.values) if rows.values.isnan().any() else rows.values).cpu().float().T.contiguous()
    table = pa.table({str(index): column for index, column in enumerate(values.numpy())})
    folder.mkdir(parents=True, exist_ok=True)
    csv.write_csv(table, str(folder / "tensors.tsv"), csv.WriteOptions(include_header=False, delimiter="\t"))
    (folder / "metadata.tsv").write_bytes("".join(lines).encode())
    (folder / "projector_config.pbtxt").write_text(CONFIG)
