PYTHON ?= python3
export PYTHON
# Or each of the many processes that the tests start would compile its sources again.
unexport PYTHONDONTWRITEBYTECODE

# A sourced ROS 2 is used as it is. Otherwise the environment gets the pinned ROS 2 wheels.
ROS := $(if $(and $(ROS_DISTRO),$(shell $(PYTHON) -c 'import rclpy; print(1)' 2> /dev/null)),system,kilted)
VENV ?= $(if $(filter system,$(ROS)),.venv-$(ROS_DISTRO),.venv)
RUN := $(VENV)/bin/python -m
PIP := $(RUN) pip install --quiet --no-compile --constraint $(VENV)/constraints.txt

PYTEST := PFSLAM_REQUIRE_ROS=1 $(RUN) pytest
IN_PARALLEL := --numprocesses=logical --maxprocesses=4 --dist=loadfile

WHEEL_VENV ?= .venv-wheel
PACKAGED := $(shell find pfslam_ros launch config rviz worlds -type f -not -path '*/__pycache__/*')
REQUIREMENTS := setup.py pfslam_ros/core/requirements.txt tools/setup_env.sh
MACHINE ?= debian
CASES := test/flights/test_users_cases.py

.PHONY: demo test test-all test-cases test-wheel test-workspace lint env kernels

demo: kernels
	test -d demo/flight || $(RUN) pfslam_ros simulate demo --out demo/flight
	@if $(VENV)/bin/python -c 'import rclpy, tf2_msgs.msg' 2> /dev/null; then command=replay; else command=run; \
	  echo "There is no ROS 2 here, so the demo runs offline, without the nodes."; fi; \
	set -x; $(RUN) pfslam_ros $$command demo/flight --out demo/result

test: $(VENV)/.ready-dev kernels
	$(PYTEST) $(or $(TESTS),$(IN_PARALLEL) -m 'not slow')

test-all: $(VENV)/.ready-dev kernels
	$(PYTEST) $(IN_PARALLEL) --ignore=$(CASES)

# A whole flight for each form of recording. Each kind also has a quick test, and CI has no time for these.
test-cases: $(VENV)/.ready-dev kernels
	$(PYTEST) $(CASES)

# Without ROS, beside Jazzy's libraries. These tests do not see the checkout's package.
test-wheel: $(WHEEL_VENV)/.ready
	cd $(WHEEL_VENV) && PYTHONPATH= PFSLAM_INSTALLED=1 bin/python -m pytest -o pythonpath=test "$(CURDIR)/test/test_installed.py"

test-workspace: $(VENV)/.ready-dev .venv-$(MACHINE)-machine/setup.bash
	PFSLAM_MACHINE="$(CURDIR)/.venv-$(MACHINE)-machine" $(PYTEST) test/test_workspace.py

lint: $(VENV)/.ready-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(VENV)/bin/lint-imports --no-cache
	$(RUN) mypy

env: kernels

# Once, rather than in several processes at a time.
kernels: $(VENV)/.ready
	$(RUN) pfslam_ros.tools.warm_up

$(VENV)/.ready: $(REQUIREMENTS) tools/kilted-wheels.txt
	tools/setup_env.sh $(VENV) $(ROS)
	touch $@

# Plain `torch` would bring gigabytes of CUDA, for one test.
$(VENV)/.ready-dev: $(VENV)/.ready tools/dev-requirements.txt
	$(PIP) --requirement tools/dev-requirements.txt
	$(PIP) torch==2.13.0+cpu || echo "pip has no CPU build of PyTorch here, so the test of training will skip."
	touch $@

$(WHEEL_VENV)/.ready: $(REQUIREMENTS) tools/jazzy-libraries.txt $(PACKAGED)
	tools/setup_env.sh $(WHEEL_VENV) wheel
	touch $@

.venv-%-machine/setup.bash: tools/ros_machine.sh tools/jazzy-wheels.txt tools/humble-libraries.txt
	tools/ros_machine.sh $(@D) $*
