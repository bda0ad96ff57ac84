"""Where operators that follow the first release's manual import their types from."""

from gaussjax.latent._operators.base import *  # noqa: F403
