"""Any source of rows as checked batches."""
