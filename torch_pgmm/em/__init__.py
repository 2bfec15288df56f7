"""The one EM update, and the two loops around it: over rows in memory, and over a stream of batches."""
