"""What is known of the public data sets, which are found through PGMM_DATA_DIR."""

GENERATING_K = {"a1": 20, "a3": 50, "unbalance": 8, "d31": 31, "r15": 15, "birch1": 100}

# The best BIC with full covariances of a sweep over K with default settings: scikit-learn 1.9.1, then mclust 6.0.0.
PEER_BIC = {
    "faithful": (2322.2, 2322.2),
    "acidity": (394.8, 397.9),
    "gvhd_pos": (417133.9, 417524.6),
    "s1": (260356.3, 260701.5),
    "s3": (266456.7, 266335.2),
    "a1": (122921.3, 123029.8),
    "a3": (320687.3, 322792.4),
    "unbalance": (267027.0, 267328.4),
    "d31": (36478.1, 36587.4),
    "r15": (4291.3, 4295.6),
}
PEER_K = {
    "faithful": (2, 2),
    "acidity": (2, 3),
    "gvhd_pos": (14, 16),
    "s1": (28, 18),
    "s3": (15, 18),
    "a1": (19, 24),
    "a3": (52, 31),
    "unbalance": (8, 14),
    "d31": (31, 26),
    "r15": (15, 15),
}
SWEPT_TO = {"faithful": 10, "acidity": 10, "gvhd_pos": 30, "s1": 40, "s3": 40, "a1": 50, "a3": 100, "unbalance": 30}
SWEPT_TO |= {"d31": 60, "r15": 30, "birch1": 150}
