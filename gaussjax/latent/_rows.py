"""Where operators that follow the first release's manual import their helpers from."""

from gaussjax._data.labels import distinct, positions, read_labels  # noqa: F401
from gaussjax._data.rows import BadRows, name_rows, refuse  # noqa: F401
from gaussjax.latent._places import *  # noqa: F403
