# make setup      build the virtual environment; every target below does so when needed
# make demo       run the simulator and the node, and write a report to demo_output/
# make test       run the tests, but for the slow ones
# make test-slow  run those: long simulations, and recordings where they are at hand
# make lint       check style and types
# make bench      measure speed and memory against their limits; ARGS=all adds more, and ARGS=--help lists the parts
# make accuracy   score recordings and simulated buildings, beside other estimators; ARGS=--help lists the parts
# make soak       drive one building for a simulated day; memory and solve time must level off
# make clean      remove the environment, the demo's output and the caches
#
# VENV=DIR        the environment's folder
# PYTHON=EXE      the interpreter to build it with
# ROS_WHEELS=...  jazzy (the default), kilted or none; the environment remembers it, and a sourced ROS 2 overrides it
# EXTRAS=...      extras of setup.py to install besides bags and test
# ARGS=...        passed on by test, bench, accuracy and soak

VENV ?= .venv
PYTHON ?= $(if $(and $(wildcard $(VENV)/bin/activate),$(realpath $(VENV)/bin/python)),$(VENV)/bin/python,python3)

SETUP = $(PYTHON) tools/setup_env.py --venv $(VENV) $(if $(ROS_WHEELS),--ros-wheels $(ROS_WHEELS)) $(EXTRAS:%=--extra %)
RUN = $(VENV)/bin/python -m
# A worker that has run out takes over the other's tests, of which some take a minute.
IN_PARALLEL = pytest -n 2 --dist worksteal

# With this inherited from another environment, the ROS wheels would not find their libraries.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: setup demo test test-slow lint bench accuracy soak clean
.NOTPARALLEL:

setup:
	@$(SETUP)

demo: setup
	$(RUN) ppf_slam_ros.demo --out demo_output

# The node's tests run by the clock, so they get the machine to themselves.
test:
	@$(SETUP) --extra images --interfaces aruco_opencv_msgs --interfaces apriltag_msgs
	$(RUN) ppf_slam_ros.cli compile
	$(RUN) $(IN_PARALLEL) -m "not slow and not node" $(ARGS)
	$(RUN) pytest -m "not slow and node" $(ARGS)

test-slow:
	@$(SETUP) --extra images
	$(RUN) ppf_slam_ros.cli compile
	$(RUN) $(IN_PARALLEL) -m "slow and not node" $(ARGS)
	$(RUN) pytest -m "slow and node" $(ARGS)

lint:
	@$(SETUP) --extra lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy ppf_slam_ros

bench:
	@$(SETUP) --extra bench
	$(RUN) ppf_slam_ros.cli compile
	$(RUN) benchmarks.speed $(ARGS)

accuracy:
	@$(SETUP) --extra bench --extra images
	$(RUN) benchmarks.accuracy $(ARGS)

soak: setup
	$(RUN) benchmarks.soak $(ARGS)

clean:
	if [ -f "$(VENV)/pyvenv.cfg" ]; then rm -rf "$(VENV)"; fi
	rm -rf demo_output *.egg-info .pytest_cache .mypy_cache .ruff_cache .hypothesis
	find $(wildcard ppf_slam_ros benchmarks launch test tools) -name __pycache__ -prune -exec rm -rf {} +
