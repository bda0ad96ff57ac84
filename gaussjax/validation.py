"""Lets `gj.validation` be imported by that name. It lives in `gaussjax.inference`."""

import sys

from gaussjax.inference import validation
from gaussjax.inference.validation import *  # noqa: F403

sys.modules[__name__] = validation
