"""Progress bars."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(wanted: bool, steps: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """It is drawn only on a terminal, never into a pipe or a log. The options are tqdm's."""
    return tqdm(steps, disable=None if wanted else True, **options)
