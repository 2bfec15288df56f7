"""Generated data with a known number of clusters, for the selection studies and the tests."""
