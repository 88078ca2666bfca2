"""Who hears the progress lines of a call."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

Listener = Callable[[Mapping[str, Any]], object]
Progress = bool | Listener


@contextmanager
def listening(progress: Progress, title: str) -> Iterator[Listener | None]:
    if callable(progress):
        yield progress
    elif not progress:
        yield None
    else:
        from tqdm.auto import tqdm  # slow to import, and rarely wanted

        # The server spaces the lines out, so the bar draws each one.
        with tqdm(desc=title, mininterval=0, miniters=0) as bar:

            def show(figures: Mapping[str, Any]) -> None:
                counted = "parts_done" if "parts" in figures else "iteration"
                others = {name: figures[name] for name in figures if name not in (counted, "parts")}
                bar.total = figures.get("parts")
                bar.set_postfix(others, refresh=False)
                bar.update(int(figures.get(counted, bar.n)) - bar.n)

            yield show
