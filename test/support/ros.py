"""The real node in a process of its own, and a probe that talks to it over DDS."""

import itertools
import os
import signal
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_srvs.srv import Trigger

from ppf_slam_ros.entry import command as entry_command
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.ros.runtime import latched, message_class
from support.feed import TYPES

_numbers = itertools.count()


class Process:
    def __init__(self, command, **options):
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.popen = subprocess.Popen(list(map(str, command)), stdout=self._log, stderr=self._log, **options)

    @property
    def log(self):
        return os.pread(self._log.fileno(), 10**7, 0).decode()

    def stop(self, number=signal.SIGINT):
        self.popen.send_signal(number)
        code = self.popen.wait(30)
        assert "Traceback" not in self.log, self.log
        return code


class Probe:
    def __enter__(self):
        self.namespace = f"/test_{os.getpid()}_{next(_numbers)}"
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context)
        self.node = rclpy.create_node("probe", namespace=self.namespace, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._processes, self._publishers = [], {}
        self.heard = defaultdict(list)
        return self

    def __exit__(self, *error):
        for process in self._processes:
            if "launch" in process.popen.args:  # killed, it would leave its nodes behind
                process.popen.send_signal(signal.SIGINT)
                with suppress(subprocess.TimeoutExpired):
                    process.popen.wait(40)
            process.popen.kill()
            process.popen.wait()
            print(process.log)
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def run(self, command, **options):
        self._processes.append(Process(command, **options))
        return self._processes[-1]

    def start(self, *arguments, config=None, robot="", wait=True, entry="slam_node", prelude="", **parameters):
        """`robot` is a namespace below the probe's. `prelude` is Python. In `parameters`, __ stands for a dot."""
        *python, code = entry_command(entry)
        command = [*python, f"{prelude}\n{code}", "--ros-args"]
        command += ["-r", f"__ns:={self.namespace}{'/' * bool(robot)}{robot}"]
        command += [*(["--params-file", Path(config)] if config else []), *arguments]
        for name, value in parameters.items():
            command += ["-p", f"{name.replace('__', '.')}:={value}"]
        process = self.run(command)
        if wait:
            self.until(lambda: "ready" in process.log or process.popen.poll() is not None, timeout=300)
            assert process.popen.poll() is None, process.log
        return process

    def until(self, condition, timeout=20):
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            assert time.monotonic() < deadline, "timed out"
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def listen(self, topic, type_name=None):
        """The list that the topic's messages will be put in."""
        kind = message_class(type_name or TOPICS[topic.rpartition("/")[2]])
        qos = latched() if topic.endswith(("/map", "refined_path", "calibration")) else 5000
        self.node.create_subscription(kind, topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def publisher(self, topic, type_name, reliable=True):
        if topic not in self._publishers:
            reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
            qos = latched() if topic.endswith("tf_static") else QoSProfile(depth=1000, reliability=reliability)
            self._publishers[topic] = self.node.create_publisher(message_class(type_name), topic, qos)
        return self._publishers[topic]

    def play(self, items, speed=4.0, prefixes=("",), reliable=True, tf="/"):
        """Publish `items` at their times, once for each prefix, after every topic has found its subscriber."""

        def publishers(item):
            topics = [tf + item.role] if item.role in ("tf", "tf_static") else [p + item.role for p in prefixes]
            return [self.publisher(topic, item.message.__msgtype__, reliable) for topic in topics]

        fresh = {item.role: item for item in items if not any(item.role in topic for topic in self._publishers)}
        for item in fresh.values():
            self.until(lambda item=item: all(p.get_subscription_count() for p in publishers(item)))
        if fresh:
            self.spin(0.5)  # a match is seen by the two sides at different times, and only one can be asked
        began = time.monotonic() - items[0].time / speed
        for item in items:
            wait = began + item.time / speed - time.monotonic()
            began -= min(0.0, wait + 0.02)  # after a stall, do not catch up in a burst
            self.spin(wait)
            for publisher in publishers(item):
                publisher.publish(bytes(TYPES.serialize_cdr(item.message, item.message.__msgtype__)))

    def call(self, service, kind=Trigger, **request):
        client = self.node.create_client(kind, service)
        self.until(client.service_is_ready)
        self.spin(0.3)  # the same for the reply's way back
        future = client.call_async(kind.Request(**request))
        self.until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def diagnostics(self, condition=lambda values: True):
        """The next report of a node in this namespace that meets `condition`."""
        reports = []

        def collect(message):
            if f"/{message.status[0].name}".startswith(self.namespace):
                reports.append({pair.key: pair.value for pair in message.status[0].values})

        subscription = self.node.create_subscription(DiagnosticArray, "/diagnostics", collect, 10)
        report = self.until(lambda: next(filter(condition, reports), None))
        self.node.destroy_subscription(subscription)
        return report
