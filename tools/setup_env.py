"""Build the virtual environment behind `make setup`, with a ROS 2 in it wherever one is to be had.

A sourced ROS 2 is used as it is. Otherwise the community ROS wheels are installed, and the message packages
that have no wheel are generated from tools/interfaces. Each step leaves a stamp once it has succeeded, so a
second run does nothing and an interrupted one is resumed. Needs only the standard library.
"""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INTERFACES = ROOT / "tools" / "interfaces"

SOURCED = "sourced"
NO_ROS = "none"
DEFAULT_WHEELS = "jazzy"

COMMON_WHEELS = (
    "rclpy",
    "rmw-fastrtps-cpp",
    "common-interfaces",
    "rosidl-default-generators",
    "rosidl-core-generators",
    "ament-package",
    "ament-cmake",
    "ament-cmake-include-directories",
    "ament-cmake-gmock",
    "ament-cmake-gtest",
    "ament-cmake-pytest",
)
WHEELS = {
    "jazzy": (*COMMON_WHEELS, "ament-cmake-ros", "python-cmake-module"),
    "kilted": (*COMMON_WHEELS, "ament-cmake-ros-core"),
}
WHEEL_PYTHONS = ("3.10", "3.11", "3.12", "3.13", "3.14")
WHEEL_GLIBC = (2, 28)
MIN_CMAKE = (3, 20)

PACKAGE_XML = """\
<?xml version="1.0"?>
<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>Messages of {name}, generated for use with the ROS wheels</description>
  <maintainer email="nobody@example.org">ppf_slam_ros</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""


class SetupError(Exception):
    """A failure that is reported in one line."""


def say(message: str) -> None:
    print(f"setup: {message}", flush=True)


def version_in(text: str) -> tuple[int, ...]:
    """The first `major.minor` in a text; empty if there is none."""
    match = re.search(r"(\d+)\.(\d+)", text)
    return tuple(map(int, match.groups())) if match else ()


def digest(files: Iterable[Path], *words: str) -> str:
    """A fingerprint of some words and of the names and contents of those files that exist."""
    contents = [(file.name, file.read_bytes()) for file in sorted(files) if file.is_file()]
    return hashlib.sha256(repr((words, contents)).encode()).hexdigest()


class Venv:
    """A virtual environment, the commands run in it, and the stamps of the steps it has been through."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.python = self.path / "bin" / "python"
        self.stamps = self.path / ".stamps"
        self.environ = {
            **os.environ,
            "PATH": f"{self.python.parent}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        }
        # With this inherited, the wheels would not put their libraries on the loader's path.
        self.environ.pop("_ROS_WHEELS_BOOTSTRAP_COMPLETE", None)

    def exists(self) -> bool:
        # `python -m venv` writes the activation scripts last.
        return (self.path / "bin" / "activate").exists() and self.python.exists()

    def stamp(self, step: str) -> str:
        file = self.stamps / step
        return file.read_text() if file.exists() else ""

    def set_stamp(self, step: str, value: str) -> None:
        self.stamps.mkdir(exist_ok=True)
        (self.stamps / step).write_text(value)

    def which(self, program: str) -> str | None:
        return shutil.which(program, path=self.environ["PATH"])

    def run(self, *command: str | Path, failure: str) -> str:
        """Run a command and return its output, which is shown only if it fails."""
        result = subprocess.run(
            command, env=self.environ, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
        if result.returncode != 0:
            print(result.stdout, file=sys.stderr)
            raise SetupError(failure)
        return result.stdout

    def pip_install(self, *arguments: str, failure: str) -> None:
        # pip takes a package that it was killed in the middle of for an installed one. It writes INSTALLER late.
        for metadata in self.path.glob("lib/python*/site-packages/*.dist-info"):
            if not ((metadata / "INSTALLER").exists() and (metadata / "RECORD").exists()):
                shutil.rmtree(metadata)
        self.run(self.python, "-m", "pip", "install", *arguments, failure=failure)


def ros_is_sourced(venv: Venv) -> bool:
    """Whether this shell has a ROS 2 of its own, other than the wheels in the environment."""
    spec = importlib.util.find_spec("rclpy") if os.environ.get("ROS_DISTRO") else None
    return spec is not None and spec.origin is not None and venv.path not in Path(spec.origin).resolve().parents


def why_no_wheels() -> str | None:
    """Why this interpreter cannot have the ROS wheels; None if it can."""
    libc, libc_version = platform.libc_ver()
    if (sys.platform, platform.machine(), libc) != ("linux", "x86_64", "glibc"):
        return "they are for x86-64 Linux with glibc"
    if version_in(libc_version) < WHEEL_GLIBC:
        return "they need glibc {}.{} or newer".format(*WHEEL_GLIBC)
    if sysconfig.get_python_version() not in WHEEL_PYTHONS:
        return f"they are for Python {WHEEL_PYTHONS[0]} to {WHEEL_PYTHONS[-1]}"
    return None


def choose_ros(venv: Venv, requested: str) -> str:
    """SOURCED, NO_ROS or a key of WHEELS. With no request, an existing environment keeps its wheels."""
    if ros_is_sourced(venv):
        if requested:
            say(f"ROS 2 {os.environ['ROS_DISTRO']} is sourced, so ROS_WHEELS={requested} has no effect")
        return SOURCED
    previous = venv.stamp("ros")
    ros = requested or (previous if previous in (*WHEELS, NO_ROS) else DEFAULT_WHEELS)
    reason = why_no_wheels() if ros in WHEELS else None
    if reason:
        say(f"no ROS 2 {ros} wheels here ({reason}): going on with the ROS-free part")
        return NO_ROS
    return ros


def check_reusable(venv: Venv, ros: str) -> None:
    """Refuse to mix two Pythons or two ROS installations in one environment."""
    lines = (line.partition("=") for line in (venv.path / "pyvenv.cfg").read_text().splitlines())
    config = {key.strip(): value.strip() for key, _, value in lines}
    python = version_in(config.get("version") or config.get("version_info", ""))
    sees_system = config.get("include-system-site-packages") == "true"
    previous = venv.stamp("ros")
    if python != sys.version_info[:2]:
        conflict = f"is not a Python {sysconfig.get_python_version()} environment"
    elif sees_system and ros != SOURCED:
        conflict = "was built over a sourced ROS 2, and none is sourced now"
    elif ros == SOURCED and not sees_system:
        conflict = "was built with no ROS 2 sourced, and one is sourced now"
    elif previous in WHEELS and previous != ros:
        conflict = f"holds the ROS 2 {previous} wheels"
    else:
        return
    raise SetupError(f"{venv.path} {conflict}: run `make clean` first, or name another folder with VENV=")


def create(venv: Venv, ros: str) -> None:
    if ros == SOURCED and not venv.stamp("ros"):
        failure = f"{sys.executable} cannot import the sourced rclpy: name ROS's own interpreter with PYTHON="
        venv.run(sys.executable, "-c", "import rclpy.node", failure=failure)
    if venv.exists():
        check_reusable(venv, ros)
    else:
        say(f"creating {venv.path} with Python {platform.python_version()}")
        shutil.rmtree(venv.stamps, ignore_errors=True)
        options = ["--system-site-packages"] if ros == SOURCED else []
        failure = "could not create the environment (Debian and Ubuntu need `apt install python3-venv`)"
        venv.run(sys.executable, "-m", "venv", *options, venv.path, failure=failure)
    # colcon must not find the generated tf2_msgs: it would shadow a robot's own.
    (venv.path / "COLCON_IGNORE").touch()
    if venv.stamp("ros") != ros:
        venv.set_stamp("ros", ros)


def system_requirements() -> list[str]:
    """What pip must be told in an environment that sees the system's packages."""
    found = {}
    for name in ("numpy", "scipy", "coverage"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    # ROS's message libraries and the system's SciPy are compiled against the system's NumPy.
    kept = [f"{name}=={found[name]}" for name in ("numpy", "scipy") if name in found]
    # Numba fails to import beside an older coverage, such as Ubuntu 24.04's.
    return [*kept, "coverage>=7.6.1"] if "coverage" in found else kept


def install_package(venv: Venv, ros: str, extras: Sequence[str]) -> None:
    fingerprint = digest([ROOT / name for name in ("setup.py", "setup.cfg", "pyproject.toml")], str(ROOT))
    if all(venv.stamp(f"extra-{extra}") == fingerprint for extra in extras):
        return
    say(f"installing ppf_slam_ros[{','.join(extras)}]")
    # An older pip may fall back on `setup.py develop`, which puts the commands in ament's lib/ and not in bin/.
    venv.pip_install("pip>=23.1", failure="could not update pip")
    pins = system_requirements() if ros == SOURCED else []
    target = f"{ROOT}[{','.join(extras)}]"
    venv.pip_install("--use-pep517", "--editable", target, *pins, failure="could not install the package")
    for extra in extras:
        venv.set_stamp(f"extra-{extra}", fingerprint)


def install_wheels(venv: Venv, distro: str) -> None:
    requirements = [*(f"ros-{distro}-{name}" for name in WHEELS[distro]), "catkin_pkg", "setuptools"]
    fingerprint = digest([], *requirements)
    if venv.stamp("wheels") == fingerprint:
        return
    say(f"installing the ROS 2 {distro} wheels")
    venv.pip_install(
        *requirements, failure="could not install the ROS wheels (`make clean` and ROS_WHEELS=none skip them)"
    )
    venv.set_stamp("wheels", fingerprint)


def install_build_tools(venv: Venv) -> None:
    has_compiler = any(map(venv.which, (os.environ.get("CXX", "c++"), "g++", "clang++")))
    if not has_compiler or not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise SetupError("generating messages needs a C++ compiler and Python's headers: `apt install g++ python3-dev`")
    cmake = venv.which("cmake")
    missing = [] if venv.which("ninja") else ["ninja"]
    if not cmake or version_in(venv.run(cmake, "--version", failure=f"{cmake} does not run")) < MIN_CMAKE:
        missing.append("cmake")
    if missing:
        say(f"installing {' and '.join(missing)}")
        venv.pip_install(*missing, failure="could not install the build tools")


def generate_interfaces(venv: Venv, name: str) -> None:
    """Build the messages in tools/interfaces/<name> and install them beside the wheels."""
    messages, recipe = INTERFACES / name / "msg", INTERFACES / "CMakeLists.txt"
    fingerprint = digest([recipe, *messages.iterdir()], venv.stamp("wheels"))
    if venv.stamp(name) == fingerprint:
        return
    install_build_tools(venv)
    say(f"generating {name}")
    failure = f"could not generate {name}"
    definitions = {
        "PACKAGE": name,
        "BUILD_TESTING": "OFF",
        "CMAKE_BUILD_TYPE": "Release",
        "CMAKE_PREFIX_PATH": venv.path,
        "CMAKE_INSTALL_PREFIX": venv.path,
        "Python3_EXECUTABLE": venv.python,
    }
    with tempfile.TemporaryDirectory() as folder:
        source, build = Path(folder, name), Path(folder, "build")
        shutil.copytree(messages, source / "msg")
        shutil.copy(recipe, source)
        (source / "package.xml").write_text(PACKAGE_XML.format(name=name))
        options = [f"-D{key}={value}" for key, value in definitions.items()]
        venv.run("cmake", "-S", source, "-B", build, "-G", "Ninja", *options, failure=failure)
        venv.run("cmake", "--build", build, "--target", "install", failure=failure)
    venv.run(venv.python, "-c", f"import {name}.msg", failure=failure)
    venv.set_stamp(name, fingerprint)


def main() -> None:
    packages = sorted(folder.parent.name for folder in INTERFACES.glob("*/msg"))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--venv", type=Path, default=ROOT / ".venv", help="the environment's folder")
    parser.add_argument("--ros-wheels", choices=[*WHEELS, NO_ROS], help=f"default: as before, else {DEFAULT_WHEELS}")
    parser.add_argument("--extra", action="append", default=["bags", "test"], help="one more extra of setup.py")
    parser.add_argument(
        "--interfaces", action="append", default=["tf2_msgs"], choices=packages, help="one more message package"
    )
    arguments = parser.parse_args()

    venv = Venv(arguments.venv)
    ros = choose_ros(venv, arguments.ros_wheels or "")
    create(venv, ros)
    install_package(venv, ros, arguments.extra)
    if ros in WHEELS:
        install_wheels(venv, ros)
        for name in arguments.interfaces:
            generate_interfaces(venv, name)
    described = {SOURCED: f"the sourced ROS 2 {os.environ.get('ROS_DISTRO')}", NO_ROS: "no ROS"}
    say(f"{arguments.venv} is ready, with {described.get(ros, f'the ROS 2 {ros} wheels')}")


if __name__ == "__main__":
    try:
        main()
    except SetupError as error:
        sys.exit(f"setup: {error}")
    except KeyboardInterrupt:
        sys.exit("setup: interrupted; the next run resumes")
