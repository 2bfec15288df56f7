"""The parts of benchmark.py. Libraries are imported inside the jobs, so that a process loads only its own."""
