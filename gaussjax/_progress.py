"""Progress bars, which appear only when a run turns out to be long."""

from tqdm import tqdm


def progress_bar(description: str, total: int | None, enabled: bool | None) -> tqdm:
    """Always shown if `enabled`, never if it is False, and after a few seconds if it is None."""
    delay = 0 if enabled else 5
    return tqdm(
        desc=description,
        total=total,
        unit="step",
        leave=False,
        delay=delay,
        disable=enabled is False,
    )
