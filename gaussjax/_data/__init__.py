"""Reading users' data, recording what was seen, and matching new data to that record."""

from gaussjax._data.values import read_values as read_values
