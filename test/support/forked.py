"""`ppf-slam` in a process of its own, forked from one that has done the imports. Those take longer than most runs."""

import multiprocessing
import os
import subprocess
import sys
import tempfile

TIMEOUT = 300  # s
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["pytest", "ppf_slam_ros.offline.running.run", "ppf_slam_ros.offline.running.smoother"])


def _main(words, cwd, environment, outputs):
    from ppf_slam_ros import cli

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    sys.exit(cli.main(words))


def ppf_slam(*arguments, cwd=".", check=False):
    words = list(map(str, arguments))
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        process = _context.Process(target=_main, args=(words, cwd, dict(os.environ), (out.name, err.name)))
        process.start()
        process.join(TIMEOUT)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(words, TIMEOUT)
        result = subprocess.CompletedProcess(words, process.exitcode, out.read(), err.read())
    assert not (check and result.returncode), result.stderr
    return result
