"""Lets `gj.optim` be imported by that name. It lives in `gaussjax.inference`."""

import sys

from gaussjax.inference import optim
from gaussjax.inference.optim import *  # noqa: F403

sys.modules[__name__] = optim
