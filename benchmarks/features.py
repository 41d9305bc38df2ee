"""Features of real images and texts, from pretrained networks.

A pool of 8,000 items stands for a whole population, so its own moments are the truth. The images
are Fashion-MNIST (Xiao, Rasul and Vollgraf) and the texts are Princeton WordNet's definitions, from
Debian's packages dataset-fashion-mnist and wordnet-base. Features are kept in out/features.
"""

from __future__ import annotations

import gzip
import random
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

POOL = 8000
# Each network's name on Hugging Face and, for images, the side that they are enlarged to.
NETWORKS = {
    "ResNet-50": ("microsoft/resnet-50", 64),
    "DINOv2": ("facebook/dinov2-small", 56),
    "MiniLM": ("sentence-transformers/all-MiniLM-L6-v2", None),
    "DistilBERT": ("distilbert/distilbert-base-uncased", None),
}
_CACHE = Path(__file__).parent.parent / "out/features"


def _installed(path: str, package: str) -> Path:
    if not Path(path).exists():
        raise FileNotFoundError(f"{path} is missing; run apt-get install {package}")
    return Path(path)


def fashion() -> tuple[Tensor, Tensor]:
    """60,000 images (n, 1, 28, 28) in [0, 1], and their classes."""
    folder = _installed("/usr/share/datasets/fashion-mnist", "dataset-fashion-mnist")
    pixels, classes = (
        torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8)[start:])
        for path, start in (
            (folder / "train-images-idx3-ubyte.gz", 16),
            (folder / "train-labels-idx1-ubyte.gz", 8),
        )
    )
    return pixels.view(-1, 1, 28, 28) / 255, classes


def _images() -> dict[str, Tensor]:
    images, classes = fashion()
    other, same = images[POOL:], images[POOL : 2 * POOL]
    grain = torch.randn(same.shape, generator=torch.Generator().manual_seed(0))
    return {
        "reference": images[:POOL],
        "same": same,
        "half the classes": other[classes[POOL:] < 5][:POOL],
        "blurred": F.avg_pool2d(same, 3, 1, 1),
        "noisy": (same + 0.1 * grain).clamp(0, 1),
    }


def _texts() -> dict[str, list[str]]:
    folder, rng = _installed("/usr/share/wordnet", "wordnet-base"), random.Random(0)
    entries = [
        (kind, line.partition(" | ")[2].partition(";")[0].split()[:24])
        for kind in ("noun", "verb", "adj", "adv")
        for line in (folder / f"data.{kind}").read_text().splitlines()
        if " | " in line
    ]
    rng.shuffle(entries)
    same = [words for _, words in entries[POOL : 2 * POOL]]
    sets = {
        "reference": [words for _, words in entries[:POOL]],
        "same": same,
        "no nouns": [words for kind, words in entries[POOL:] if kind != "noun"][:POOL],
        "cut short": [words[:5] for words in same],
        "scrambled": [rng.sample(words, len(words)) for words in same],
    }
    return {name: sorted(map(" ".join, texts), key=len) for name, texts in sets.items()}


def network(name: str) -> Callable[..., Tensor]:
    """From a batch of images or a list of texts to their features."""
    from transformers import AutoModel, AutoTokenizer

    source, side = NETWORKS[name]
    model = AutoModel.from_pretrained(source).eval().requires_grad_(False)
    if side:

        def of_images(images: Tensor) -> Tensor:
            large = F.interpolate(images, side, mode="bilinear").expand(-1, 3, -1, -1)
            return model((large - 0.45) / 0.225).pooler_output.flatten(1)

        return of_images
    tokenizer = AutoTokenizer.from_pretrained(source)

    def of_texts(texts: list[str]) -> Tensor:
        tokens = tokenizer(texts, padding=True, return_tensors="pt")
        mask = tokens["attention_mask"][..., None]
        mean = (model(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)
        return F.normalize(mean) if name == "MiniLM" else mean  # as its publisher does

    return of_texts


def pools(name: str) -> tuple[Tensor, dict[str, Tensor]]:
    """The reference's features, and those of four sources that stand for generators."""
    if not (path := _CACHE / f"{name}.pt").exists():
        embed, sets = network(name), _images() if NETWORKS[name][1] else _texts()
        found = {
            source: torch.cat([embed(items[i : i + 200]) for i in range(0, POOL, 200)])
            for source, items in sets.items()
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(found, path)
    found = {source: rows.double() for source, rows in torch.load(path).items()}
    return found.pop("reference"), found
