"""A folder that holds an ensemble's finished replicates and those in progress.

settings.json says what is being run. Each rows-FIRST.npz holds the replicates from FIRST on, and
state.npz, written after it, says how many count. running.npz holds walks in progress; any of them
that is not yet counted is valid, so a kill at any moment loses only recent work.
"""

import contextlib
import dataclasses
import json
import os
import time
import zipfile
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from .._model.model import Model
from .._support import wide
from .._support.atomic import is_litter, replacing, user_path
from .batches import Batch, Runner
from .devices import fetch
from .settings import Settings, differences
from .sums import SQUARE_DIGITS, Sums
from .tally import Tally

FORMAT = 3
# Format 2 did not say whether a system's steps were its default, but that was never less.
_FEWEST_DEFAULT_STEPS = 200
_LEAST_SECONDS_APART = 2.0
_MOST_TIME_SAVING = 0.05


class SettingsChangedError(ValueError):
    """The checkpoint cannot serve the run that was asked for."""


def stored_settings(folder: str | os.PathLike) -> Settings | None:
    path = user_path(folder) / "settings.json"
    if not path.exists():
        return None
    with _reading(folder):
        stored = json.loads(path.read_bytes())
        if stored["format"] > FORMAT:
            raise ValueError(f"The checkpoint in {folder} is from a newer jaxwalk. Upgrade.")
    return stored


def as_begun(model: Model, stored: Settings) -> Model:
    """A system on the default steps of 0.2 keeps them, and its reaction steps of first order."""
    steps = stored.get(f"{model.names[0]} steps", 0)
    unchosen = model.reactions and model.steps and not model.steps_given and model.order is None
    if unchosen and stored.get("format") == 2 and steps >= _FEWEST_DEFAULT_STEPS:
        return dataclasses.replace(model.with_steps(steps), steps_given=True)
    return model


class Checkpoint:
    def __init__(self, folder: str | os.PathLike, settings: Settings, shared: bool) -> None:
        """With `shared`, every process reads the folder and the first alone writes it."""
        self._folder, self._settings, self._shared = user_path(folder), settings, shared
        self._writes = not shared or jax.process_index() == 0
        self._saved, self._due, self._format = 0, 0.0, FORMAT
        # Walks in progress beyond the replicates that were asked for are left as they are.
        self._saves_running = True

    def restore(self, tally: Tally, runner: Runner) -> list[Batch]:
        """Fills the tally, and gives the batches that were in progress."""
        running = []
        if (stored := stored_settings(self._folder)) is not None:
            self._check(stored)
            with _reading(self._folder):
                self._read(tally)
                running = list(self._running(tally, runner))
        elif self._writes:
            self._create()
        if self._shared:
            message = "Every process must see the same checkpoint folder."
            multihost_utils.assert_equal(np.array([tally.done, len(running)], np.int32), message)
        self._saved, self._due = tally.done, time.monotonic() + _LEAST_SECONDS_APART / 4
        return running

    def is_due(self) -> bool:
        return self._writes and time.monotonic() >= self._due

    def save(self, tally: Tally, running: list[Batch]) -> None:
        """All processes call it together, since they each hold a part."""
        began, done, progress = time.monotonic(), tally.done, {}
        running = [batch for batch in running if batch.step or batch.pieces]
        for batch in running:
            state = jax.tree.map(lambda a, n=batch.size: fetch(a)[:n], batch.state)
            leaves = [batch.step, *jax.tree.leaves((state, batch.fetched()))]
            progress |= {
                f"{batch.first} {index}": _plain(leaf) for index, leaf in enumerate(leaves)
            }
        sums = tally.sums() if done > self._saved else None
        if self._writes:
            if self._format == 1:
                # Its sums are about to be replaced. Format 2 stays, which tells `as_begun` its age.
                self._format = 2
                self._write_settings()
            if done > self._saved:
                if rows := [
                    _plain(leaf[self._saved : done]) for leaf in jax.tree.leaves(tally.rows)
                ]:
                    self._write(f"rows-{self._saved}.npz", *rows)
                self._write("state.npz", *jax.tree.leaves(sums), done=done)
            if running:
                self._write("running.npz", **progress)
            elif self._saves_running:
                (self._folder / "running.npz").unlink(missing_ok=True)
        took = time.monotonic() - began
        self._saved, self._due = done, began + max(_LEAST_SECONDS_APART, took / _MOST_TIME_SAVING)

    def _write(self, name: str, *arrays: PyTree, **named: PyTree) -> None:
        with replacing(self._folder / name) as path, path.open("wb") as file:
            np.savez(file, *arrays, **named)

    def _write_settings(self) -> None:
        with replacing(self._folder / "settings.json") as path:
            path.write_text(json.dumps({"format": self._format, **self._settings}, indent=1))

    def _create(self) -> None:
        if self._folder.exists() and (
            not self._folder.is_dir() or not all(map(is_litter, self._folder.iterdir()))
        ):
            raise ValueError(f"{self._folder} is not a checkpoint. Name a new or empty folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._write_settings()

    def _check(self, stored: Settings) -> None:
        self._format, changed = stored["format"], differences(stored, self._settings)
        fix = "Put them back, or use another folder."
        if changed and "mean" in changed and stored.get("mean", "arithmetic") == "arithmetic":
            fix = (
                "It weights a field's edges as jaxwalk 0.1 did. To go on with it, discretize with "
                "mean='arithmetic'; for the corrected rule, use another folder."
            )
        if changed:
            raise SettingsChangedError(
                f"The checkpoint in {self._folder} is of a run with different settings: "
                f"{', '.join(changed)}. {fix}"
            )

    def _read(self, tally: Tally) -> None:
        if not (self._folder / "state.npz").exists():
            return
        state = self._load("state.npz")
        done = int(state.pop("done"))
        if state and done > tally.replicates:
            raise SettingsChangedError(
                f"The checkpoint in {self._folder} holds the moments of {done:,} replicates, which "
                f"cannot be cut to {tally.replicates:,}. Ask for at least as many, or use another "
                "folder."
            )
        first, tally.done = 0, min(done, tally.replicates)
        while (kept := jax.tree.leaves(tally.rows)) and first < tally.done:
            rows = list(self._load(f"rows-{first}.npz").values())
            tally.write(first, [new.view(old.dtype) for new, old in zip(rows, kept, strict=True)])
            first += len(rows[0])
        if "reference" in state:
            tally.start_from(_sums_of_format_1(done, **state))
        elif state:
            tally.start_from(
                jax.tree.structure(Sums.zeros(tally.frame)).unflatten(list(state.values()))
            )

    def _running(self, tally: Tally, runner: Runner) -> Iterator[Batch]:
        """In batches of today's size, whatever it was then."""
        path, groups = self._folder / "running.npz", {}
        for name, array in (self._load(path.name) if path.exists() else {}).items():
            groups.setdefault(int(name.split()[0]), []).append(array)
        for first, (step, *leaves) in sorted(groups.items()):
            structure, stop = jax.tree.structure(runner.fresh(0, 1).state), first + len(leaves[0])
            state = structure.unflatten(leaves[: structure.num_leaves])
            frames = leaves[structure.num_leaves :]
            shapes, layout = jax.tree.flatten(tally.frame)
            frames = frames and layout.unflatten(
                [a.view(s.dtype) for a, s in zip(frames, shapes, strict=True)]
            )
            self._saves_running &= stop <= tally.replicates
            for begin in range(
                max(first, tally.done), min(stop, tally.replicates), runner.placement.batch
            ):
                size = min(runner.placement.batch, min(stop, tally.replicates) - begin)
                part = slice(begin - first, begin - first + size)
                own, read = runner.rows_on_devices(
                    jax.tree.map(lambda a, p=part: a[p], (state, frames))
                )
                pieces = ((read, read.alive[0].shape[1]),) if read else ()
                yield Batch(begin, size, own, int(step), pieces)

    def _load(self, name: str) -> dict[str, np.ndarray]:
        with (self._folder / name).open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            return dict(arrays)


@contextlib.contextmanager
def _reading(folder: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, KeyError, zipfile.BadZipFile, json.JSONDecodeError) as error:
        raise ValueError(
            f"The checkpoint in {folder} is damaged ({error}). Restore it from a copy, or delete "
            "the folder to start again."
        ) from error


def _plain(array: PyTree) -> np.ndarray:
    """NumPy's files do not know types such as bfloat16, so those are stored as their bits."""
    array = np.asarray(array)
    return array if array.dtype.kind in "biufc" else array.view(f"u{array.itemsize}")


def _sums_of_format_1(
    done: int, reference: np.ndarray, deviations: np.ndarray, squares: np.ndarray, alive: np.ndarray
) -> Sums:
    """That format summed the deviations from replicate 0. Python's integers undo it exactly."""
    reference, deviations, squares = (a.astype(object) for a in (reference, deviations, squares))
    counts = deviations + done * reference
    squares = wide.from_integers(squares + reference * (deviations + counts), SQUARE_DIGITS)
    return Sums((wide.from_integers(counts),), (squares,), (wide.from_integers(alive),), None)
