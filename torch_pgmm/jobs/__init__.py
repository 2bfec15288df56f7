"""`fit` and `select`, and what surrounds their runs: processes, checkpoints and Ctrl-C."""
