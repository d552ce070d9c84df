"""The optimiser inside a training loop: a differentiable SCA step, and learned warm starts."""

from isacjax.learn.network import WarmStart
from isacjax.learn.step import sca_step
from isacjax.learn.storage import load_model, pretrained, save_model
from isacjax.learn.training import Training, train

__all__ = ["Training", "WarmStart", "load_model", "pretrained", "save_model", "sca_step", "train"]
