import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from pretend.device import DEVICE, profile


def check(profile_name):
    x = torch.from_numpy(load_digits().data[:300]).float().repeat(1, 3)
    with profile(profile_name):
        model = pgmm.select(x.to(DEVICE)).model
        labels = model.predict_cluster(x.to(DEVICE))
        assert model.covariance == "tied" and labels.device == DEVICE
        assert adjusted_rand_score(labels.cpu(), pgmm.select(x).model.predict_cluster(x)) > 0.85
