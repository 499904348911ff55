"""A progress bar for long runs, in a terminal or a notebook."""

import importlib.util
import sys

import jax

_QUIET_SECONDS = 1.0


class Progress:
    """Counts steps of single replicates, or other units. `show=None` decides for itself."""

    def __init__(
        self,
        show: bool | None,
        total: int | None,
        done: int = 0,
        name: str = "walk",
        unit: str = "step",
    ) -> None:
        self._bar = None
        notebook = "ipykernel" in sys.modules
        watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
        if (watched if show is None else show) and jax.process_index() == 0:
            widget = notebook and importlib.util.find_spec("ipywidgets") is not None
            self._bar = importlib.import_module("tqdm.auto" if widget else "tqdm").tqdm(
                desc=name,
                total=total,
                initial=done,
                unit=unit,
                unit_scale=True,
                delay=0 if show else _QUIET_SECONDS,
            )

    def advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
