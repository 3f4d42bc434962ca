"""Times frames for release.py, with whichever version of the package is first on the path.

It reads pickles: a config's name, which starts a new run, or a list of inputs, which it answers with seconds.
"""

import pickle
import sys
from time import perf_counter

import ppf_slam_ros
from ppf_slam_ros import Config, Slam


def answer(value: object) -> None:
    pickle.dump(value, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def main() -> None:
    answer(ppf_slam_ros.__file__)
    while sys.stdin.buffer.peek(1):
        request, seconds = pickle.load(sys.stdin.buffer), []
        if isinstance(request, str):
            slam, request = Slam(Config.load(request) if request else None), []
        for stamp, is_frame, first, second in request:
            if is_frame:
                began = perf_counter()
                slam.add_sightings(stamp, first, second)
                seconds.append(perf_counter() - began)
            else:
                slam.add_twist(stamp, first, second)
        answer(seconds)


if __name__ == "__main__":
    main()
