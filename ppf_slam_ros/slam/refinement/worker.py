"""The refiner's own process. background.py starts it, and describes what the two say to each other."""

import ctypes
import os
import pickle
import signal
import sys
import time
from multiprocessing.connection import Connection

NICENESS = 15
SET_PARENT_DEATH_SIGNAL = 1  # from linux/prctl.h
CALM_PERIOD = 5.0  # s; each answer makes the node replay a second of data, which holds up a pose or two
CHECKPOINT_PERIOD = 5.0  # s
DRAIN_WAIT = 0.005  # s for the next of a run of batches


def main() -> None:
    parent, socket, resume_from, *checkpoints = map(int, sys.argv[1:])
    # Ctrl-C and systemd signal the whole group, and the node then wants one last answer.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    if os.getppid() != parent:
        return
    os.nice(NICENESS)
    try:
        _serve(Connection(socket), checkpoints, resume_from)
    except (EOFError, ConnectionError):
        return


def _serve(node: Connection, checkpoints: list[int], saved: int) -> None:
    from ppf_slam_ros.refine.refiner import Refiner
    from ppf_slam_ros.slam.refinement.background import Answer

    refiner, number, asked, saved_at = Refiner(calm_period=CALM_PERIOD, saves_on_the_way=True), 0, 0, 0.0
    if saved >= 0:
        refiner = pickle.loads(os.pread(checkpoints[saved], os.fstat(checkpoints[saved]).st_size, 0))

    def take(wait: float | None) -> None:
        nonlocal number, asked
        while node.poll(wait):
            number, batch, is_urgent = node.recv()
            refiner.add(batch)
            asked, wait = number if is_urgent else asked, DRAIN_WAIT

    while True:
        take(0.0 if asked else None)
        refined, thorough, solved_through, asked, began = None, asked > 0, number, 0, time.process_time()
        if thorough or refiner.is_due:
            refined = refiner.solve(thorough)
            take(0.0)
            refined = refined and refiner.catch_up(refined)
        seconds = time.process_time() - began
        node.send(Answer(number, solved_through * thorough, refined, seconds, refiner.take_unjoined()))
        if time.monotonic() - saved_at >= CHECKPOINT_PERIOD:
            saved, saved_at = (saved + 1) % 2, time.monotonic()  # in turn, so that one is always whole
            with open(checkpoints[saved], "r+b", closefd=False) as file:
                file.seek(0)
                pickle.dump(refiner, file, pickle.HIGHEST_PROTOCOL)
                file.truncate()
            node.send(Answer(number, checkpoint=saved))
