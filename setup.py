"""Packaging for both colcon (ament_python) and pip."""

from glob import glob
from pathlib import Path
from runpy import run_path

from setuptools import find_packages, setup

PACKAGE = "ppf_slam_ros"
SHARE = f"share/{PACKAGE}"

setup(
    name=PACKAGE,
    version=run_path(str(Path(__file__).parent / PACKAGE / "version.py"))["VERSION"],
    description="Landmark SLAM for ROS 2 with a prescribed error bound and a cost that does not grow with the map",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={f"{PACKAGE}.offline.report": ["report.css", "report.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (SHARE, ["package.xml"]),
        (f"{SHARE}/launch", glob("launch/*.launch.py")),
        (f"{SHARE}/config", glob("config/*.yaml") + glob("config/*.rviz")),
        (f"{SHARE}/config/datasets", glob("config/datasets/*.yaml")),
    ],
    install_requires=["numpy>=1.21", "numba>=0.55", "scipy>=1.8", "PyYAML>=5.4"],
    extras_require={
        "bags": ["rosbags>=0.11.9,<0.12", "matplotlib>=3.5", "plotly>=5.0", "tqdm"],
        "images": ["opencv-python-headless>=4.7", "pyapriltags>=3.4.3,<3.5"],
        "test": ["pytest", "pytest-xdist>=3.2"],
        # GTSAM has no stable wheel for Python 3.10 on ARM, which is a Jetson; the benchmarks then leave iSAM2 out.
        "bench": ["gtsam; platform_machine == 'x86_64' or python_version >= '3.12'"],
        "lint": ["ruff", "mypy", "types-PyYAML", "types-tqdm"],
    },
    entry_points={
        "console_scripts": [
            "ppf-slam = ppf_slam_ros.cli:main",
            "ppf_slam_node = ppf_slam_ros.entry:slam_node",
            "ppf_slam_simulator = ppf_slam_ros.entry:simulator_node",
        ]
    },
    zip_safe=False,
)
