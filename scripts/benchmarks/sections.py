"""The sections. Each has `measure(options)`, and `headlines` and `details` of what that returned."""

from types import ModuleType

from benchmarks import (
    accelerator,
    earlier_release,
    embeddings,
    folder,
    grouping,
    head,
    many,
    memory,
    neighbours,
    passes,
    patches,
    scaling,
    selection,
    sets,
    startup,
    topics,
    trainer,
)

SECTIONS: dict[str, ModuleType] = {
    "passes": passes,
    "select": selection,
    "many": many,
    "sets": sets,
    "patches": patches,
    "embeddings": embeddings,
    "lightning": trainer,
    "memory": memory,
    "grouping": grouping,
    "startup": startup,
    "neighbours": neighbours,
    "scaling": scaling,
    "folder": folder,
    "accelerator": accelerator,
    "earlier": earlier_release,
    "head": head,
    "topics": topics,
}
DEFAULT_SECTIONS = [name for name in SECTIONS if name not in ("head", "topics")]  # these take long
