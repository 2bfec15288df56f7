"""The clusters of wide rows, from their neighbour graph. docs/internals/embeddings.md states the method."""
