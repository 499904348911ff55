"""Running an ensemble from the host, leg by leg."""

import collections
import contextlib
import signal
import threading
from collections.abc import Iterator

from .._interactions.faults import Fault
from .._support.progress import Progress
from .._support.threads import workers
from .batches import Batch, Runner
from .checkpoint import Checkpoint
from .tally import Tally


def run_ensemble(
    runner: Runner, tally: Tally, store: Checkpoint | None, progress: bool | None
) -> Fault | None:
    """Fill the tally. It stops at the first fault, and gives that."""
    placement, steps = runner.placement, int(runner.stops[-1])
    resumed = [] if store is None else store.restore(tally, runner)
    waiting = _batches(runner, tally.done, tally.replicates, resumed)
    # All that is begun and not yet in the tally, by its first replicate.
    begun = {batch.first: batch for batch in resumed}
    walked = tally.done * steps + sum(batch.size * batch.step for batch in resumed)
    with (
        contextlib.closing(Progress(progress, tally.replicates * steps, walked)) as bar,
        _noting_signals(store is not None) as signals,
        workers(placement.threads) as submit,
    ):
        legs, active = collections.deque(), 0
        while tally.done < tally.replicates:
            while active < placement.in_progress and (batch := next(waiting, None)):
                begun[batch.first], active = batch, active + 1
                if not runner.is_finished(batch):
                    legs.append(submit(runner.one_leg, batch))
            if legs:
                batch = legs.popleft()()
                if batch.fault is not None:
                    return batch.fault
                bar.advance(batch.size * (batch.step - begun[batch.first].step))
                begun[batch.first] = batch
                if not runner.is_finished(batch):
                    legs.append(submit(runner.one_leg, batch))
            while tally.done in begun and runner.is_finished(begun[tally.done]):
                tally.add(begun.pop(tally.done))
                active -= 1
            if store is not None:
                finished = tally.done >= tally.replicates
                due, stop = placement.devices.any_of([store.is_due(), bool(signals)])
                if due or stop or finished:
                    store.save(tally, list(begun.values()))
                if stop:
                    signals.append(signal.SIGTERM)
                    break
    return None


def _batches(runner: Runner, first: int, replicates: int, resumed: list[Batch]) -> Iterator[Batch]:
    """Those that were resumed, in order, with fresh ones in the gaps and after them."""
    while first < replicates:
        if resumed and resumed[0].first == first:
            batch, resumed = resumed[0], resumed[1:]
        else:
            end = resumed[0].first if resumed else replicates
            batch = runner.fresh(first, min(runner.placement.batch, end - first))
        first += batch.size
        yield batch


@contextlib.contextmanager
def _noting_signals(wanted: bool) -> Iterator[list[int]]:
    """Holds back Ctrl-C and SIGTERM until the block has had time to save; then the first acts.

    `jax.distributed` swallows SIGTERM, so the default is restored here by hand: to exit.
    """
    caught: list[int] = []
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield caught
        return
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if caught:
        if callable(handler := before.get(caught[0])):  # type: ignore[call-overload]
            handler(caught[0], None)
        raise SystemExit(128 + caught[0])
