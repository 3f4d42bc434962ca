"""Refinement in a process of its own, so that no solve and no failure there can hold up the pose.

Batches go out numbered, and are kept until the worker has saved a checkpoint that holds them. So a new worker can go on
exactly where a dead one stopped.
"""

import contextlib
import os
import queue
import socket
import subprocess
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from enum import Enum
from multiprocessing.connection import Connection
from typing import NamedTuple

from ppf_slam_ros.entry import command
from ppf_slam_ros.limits import MAX_BACKLOG_BYTES
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.slam.estimator import Estimator

POLL_PERIOD = 0.25  # s
USABLE_BATCHES = 4  # an answer is still usable this many batches after the last that it covers
LONGEST_SILENCE = 10.0  # s without an answer, from which the worker is behind
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0  # s before a new worker is started; the pause doubles with each failure
MOST_FAILURES = 3  # in a row, after which the data itself is taken to be the cause

Message = tuple[int, Batch, bool]  # its number, and whether a thorough solve is wanted at once


class WorkerState(Enum):
    """The values are those in the diagnostics."""

    STARTING = "starting"  # until the first answer
    RUNNING = "running"  # after any answer
    BEHIND = "behind"  # after LONGEST_SILENCE
    STOPPED = "stopped"  # from the end of a process until the next one answers


class Answer(NamedTuple):
    number: int  # of the last batch taken
    thorough_through: int = 0  # the last batch in a thorough solve, if this was one
    refined: Refinement | None = None
    seconds: float = 0.0
    unjoined: dict[float, Refinement | None] | None = None
    checkpoint: int = -1  # the file that now holds all up to `number`


class _Worker:
    """The process, and two threads that do the blocking reads and writes."""

    def __init__(self, checkpoints: list[int], resume_from: int) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            numbers = (os.getpid(), theirs.fileno(), resume_from, *checkpoints)
            self.process = subprocess.Popen(
                [*command("main", "slam.refinement.worker"), *map(str, numbers)],
                stdin=subprocess.DEVNULL,
                pass_fds=(theirs.fileno(), *checkpoints),
                start_new_session=True,
            )
        self._connection = Connection(ours.detach())
        self.outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self.inbox: deque[Answer] = deque()
        self._threads = [threading.Thread(target=task, daemon=True) for task in (self._send, self._receive)]
        for thread in self._threads:
            thread.start()

    def _send(self) -> None:
        with contextlib.suppress(OSError):
            while message := self.outbox.get():
                self._connection.send(message)

    def _receive(self) -> None:
        with contextlib.suppress(OSError, EOFError):
            while True:
                self.inbox.append(self._connection.recv())

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.outbox.put(None)
        for thread in self._threads:
            thread.join()
        self._connection.close()


class BackgroundRefiner:
    """Call `poll` every POLL_PERIOD, from the thread that feeds the estimator."""

    def __init__(self, estimator: Estimator, warn: Callable[[str], None]) -> None:
        self._link, self._warn = estimator.refinement, warn
        self._files = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        self._unsaved: deque[Message] = deque()
        self._ends: deque[float] = deque(maxlen=USABLE_BATCHES + 1)  # the stamps at which the last batches end
        self._number = self._first_valid = self._thorough_through = self._backlog = self._failures = 0
        self._checkpoint, self._start_at = -1, 0.0
        self._worker: _Worker | None = None
        self._heard_at = time.monotonic()
        self.state, self.restarts, self.keyframes, self.solve_seconds = WorkerState.STARTING, 0, 0, 0.0
        self._start()

    def follow(self, estimator: Estimator) -> None:
        """After a reset. Answers about the old map are ignored."""
        self._link, self._first_valid = estimator.refinement, self._number + 1
        self._ends.clear()

    def poll(self) -> None:
        self._attend()
        is_silent = time.monotonic() - self._heard_at > LONGEST_SILENCE
        if is_silent and self._worker and self.state is not WorkerState.STARTING:
            line = f"the refiner has not answered for {LONGEST_SILENCE:g} s; the pose goes on without it"
            self._set_state(WorkerState.BEHIND, line)
        self._send(is_urgent=False, wait=True)

    def ask(self, wait: bool = True) -> Callable[[], bool]:
        """Ask for a thorough solve. Returns a test of whether its answer has been adopted."""
        number = self._send(is_urgent=True, wait=wait)
        return lambda: self._thorough_through >= number

    def finish(self, timeout: float) -> bool:
        """With no more data to come: adopt a solve of it all. False if none came in time."""
        is_done, deadline = self.ask(wait=False), time.monotonic() + timeout
        while not is_done() and time.monotonic() < deadline:
            time.sleep(0.02)
            self._attend()
        return is_done()

    def close(self) -> None:
        if self._worker:
            self._worker.end()
        for file in self._files:
            file.close()

    def _attend(self) -> None:
        """Take the worker's answers, and replace it if it has ended."""
        self._read_answers()
        if self._worker and self._worker.process.poll() is not None:
            self._note_failure(f"ended with status {self._worker.process.returncode}")
        if self._worker is None and time.monotonic() >= self._start_at:
            self._start()

    def _start(self) -> None:
        try:
            self._worker = _Worker([file.fileno() for file in self._files], self._checkpoint)
        except OSError as error:
            self._note_failure(f"could not be started: {error.strerror}")
            return
        for message in self._unsaved:
            self._worker.outbox.put(message)

    def _send(self, is_urgent: bool, wait: bool) -> int:
        if self._backlog > MAX_BACKLOG_BYTES:
            self._forget("it fell too far behind")
        self._number += 1
        batch = self._link.take_batch(wait)
        self._unsaved.append((self._number, batch, is_urgent))
        self._backlog += _size(batch)
        if self._worker:
            self._worker.outbox.put(self._unsaved[-1])
        self._ends.append(self._link.recorded_until)
        self._link.expect(self.state is not WorkerState.STOPPED, min(self._ends))
        return self._number

    def _read_answers(self) -> None:
        while self._worker and self._worker.inbox:
            answer, self._heard_at = self._worker.inbox.popleft(), time.monotonic()
            self._set_state(WorkerState.RUNNING, "the refiner is at work again")
            if answer.checkpoint >= 0:
                self._note_checkpoint(answer)
                self._failures = 0
            if answer.unjoined and answer.number >= self._first_valid:
                self._link.unjoined.update(answer.unjoined)
            if answer.refined and answer.number >= self._first_valid:
                self.keyframes, self.solve_seconds = answer.refined.keyframes, answer.seconds
                if not self._link.adopt(answer.refined):
                    continue
            self._thorough_through = max(self._thorough_through, answer.thorough_through)

    def _note_checkpoint(self, answer: Answer) -> None:
        self._checkpoint = answer.checkpoint
        while self._unsaved and self._unsaved[0][0] <= answer.number:
            self._backlog -= _size(self._unsaved.popleft()[1])

    def _note_failure(self, cause: str) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.end()
            # A checkpoint that it finished last may have been followed by the start of another, over the older one.
            for answer in worker.inbox:
                if answer.checkpoint >= 0:
                    self._note_checkpoint(answer)
        self._start_at = time.monotonic() + min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** min(self._failures, 6))
        self.restarts, self._failures = self.restarts + 1, self._failures + 1
        line = f"the refiner's process {cause}; the pose goes on, and it will be started again"
        self._set_state(WorkerState.STOPPED, line)
        if self._failures == MOST_FAILURES:
            self._forget("it keeps failing on the data that it has")

    def _forget(self, cause: str) -> None:
        if self._worker:
            self._worker.end()
        self._worker, self._checkpoint, self._backlog = None, -1, 0
        self._unsaved.clear()
        self._link.restart(cause)

    def _set_state(self, state: WorkerState, line: str) -> None:
        if state != self.state and (self.state, state) != (WorkerState.STARTING, WorkerState.RUNNING):
            self._warn(line)
        self.state = state


def _size(batch: Batch) -> int:
    return batch.ticks.nbytes + batch.measurements.nbytes + batch.settings.nbytes
