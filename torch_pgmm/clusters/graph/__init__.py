"""The clusters of rows of high dimension, from their neighbour graph. docs/embeddings.md states the method."""
