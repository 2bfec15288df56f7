"""A detector under Lightning: flag digits that a classifier was never trained on, by the density of its features.

The data is scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak, 1998).
"""

import lightning
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize
from torch.utils.data import DataLoader, TensorDataset

import torch_pgmm as pgmm

N_KNOWN, N_FEATURES = 6, 32


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, N_FEATURES))
        self.classes = nn.Linear(N_FEATURES, N_KNOWN)
        self.head = pgmm.DensityHead(N_FEATURES, n_classes=N_KNOWN, normalize=True)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        features = self.backbone(images)
        self.head(features.detach(), labels)  # the head learns, and the network trains as it would without it
        return cross_entropy(self.classes(features), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 2e-3)


def run(seed: int = 0, epochs: int = 30) -> dict[str, float]:
    """The AUROC of each score for known against unseen digits. The seed also picks which digits are known."""
    torch.manual_seed(seed)
    pixels, digits = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.randperm(10)[digits]
    is_known, is_test = labels < N_KNOWN, torch.rand(len(labels)) < 0.3
    train = TensorDataset(images[is_known & ~is_test], labels[is_known & ~is_test])

    network = Classifier()
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(max_epochs=epochs, devices=1, **quiet).fit(network, DataLoader(train, 64, shuffle=True))

    with torch.no_grad():
        features = network.eval().backbone(images[is_test])
        known = normalize(network.backbone(train.tensors[0]))  # the peer takes another pass, and keeps every row
        scores = {
            "head with labels": network.head(features),
            "fifth nearest neighbour": -torch.cdist(normalize(features), known).kthvalue(5).values,
            "maximum softmax probability": network.classes(features).double().softmax(1).amax(1),
        }
    return {name: float(roc_auc_score(is_known[is_test], score)) for name, score in scores.items()}


if __name__ == "__main__":
    for name, auroc in run().items():
        print(f"{name:28} AUROC {auroc:.3f}")
