"""The progress bar."""

import contextlib
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    shown: bool | Callable[[int], None], total: int, unit: str = "point"
) -> Iterator[Callable[[int], None]]:
    """Yields a function that any thread may call with the number of items that it has done.

    `shown` may be the function of an outer bar.
    """
    if callable(shown) or not shown:
        yield shown if callable(shown) else lambda _: None
        return
    from tqdm.auto import tqdm  # slow to import

    lock = threading.Lock()
    with tqdm(total=total, unit=unit) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
