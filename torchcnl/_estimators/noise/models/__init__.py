"""The models that follow white noise, from the simplest to the richest."""

from .base import NoiseModel
from .counts import Binomial, Poisson
from .fitted import Correlated, Unequal

MODELS: dict[str, NoiseModel] = {
    model.name: model for model in (Poisson(), Binomial(), Unequal(), Correlated())
}
