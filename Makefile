PYTHON ?= python3
export PYTHON
# Or each of the many processes that the tests start would compile its sources again.
unexport PYTHONDONTWRITEBYTECODE

# A sourced ROS 2 is used as it is. Otherwise the environment gets the pinned ROS 2 wheels.
ROS := $(if $(and $(ROS_DISTRO),$(shell $(PYTHON) -c 'import rclpy; print(1)' 2> /dev/null)),system,kilted)
VENV ?= $(if $(filter system,$(ROS)),.venv-$(ROS_DISTRO),.venv)
RUN := $(VENV)/bin/python -m
PIP := $(RUN) pip install --quiet --no-compile --constraint $(VENV)/constraints.txt

# The built wheel, installed beside Jazzy's wheels and libraries. Its tests do not see the checkout's package.
WHEEL_VENV ?= .venv-wheel
WHEEL_PYTEST := cd $(WHEEL_VENV) && PYTHONPATH= PFSLAM_REQUIRE_ROS=1 PFSLAM_INSTALLED=1 bin/python -m pytest -o pythonpath=test
PACKAGED := $(shell find pfslam_ros launch config rviz worlds -type f -not -path '*/__pycache__/*')
QUICK_TESTS := test_installed.py flights/test_m100.py core/geometry tools/report tools/sim \
	$(addprefix estimation/,features filter inertial mapping/test_maths.py objects/test_outlines.py) \
	$(addprefix io/,test_config.py test_object_files.py results) \
	$(addprefix io/recordings/test_,calibration.py images.py recordings.py users_files.py)
QUICK_NODE_TESTS := test_clouds.py test_malformed.py \
	$(addprefix test_suite.py::test_,parameters_are_described_and_a_silent_topic_is_named \
	a_bad_parameter_ends_the_node_with_one_line replay_takes_a_euroc_folder_through_the_nodes)

.PHONY: demo test test-wheel test-wheel-offline test-wheel-nodes lint env kernels

demo: $(VENV)/.ready
	test -d demo/flight || $(RUN) pfslam_ros simulate demo --out demo/flight
	$(RUN) pfslam_ros replay demo/flight --out demo/result

# The nodes work in real time, so the other tests get only the time that theirs leave over.
test: $(VENV)/.ready-dev kernels
ifdef TESTS
	PFSLAM_REQUIRE_ROS=1 $(RUN) pytest $(TESTS)
else
	PFSLAM_REQUIRE_ROS=1 nice -n 19 $(RUN) pytest --numprocesses=logical --dist=worksteal --ignore=test/nodes & \
	trap 'kill $$!' INT TERM; PFSLAM_REQUIRE_ROS=1 $(RUN) pytest test/nodes; nodes=$$?; wait $$! && exit $$nodes
endif

test-wheel: test-wheel-offline
	$(MAKE) test-wheel-nodes

test-wheel-offline: $(WHEEL_VENV)/.ready
	$(WHEEL_PYTEST) $(addprefix "$(CURDIR)"/test/,$(QUICK_TESTS))

test-wheel-nodes: $(WHEEL_VENV)/.ready
	$(WHEEL_PYTEST) $(addprefix "$(CURDIR)"/test/nodes/,$(QUICK_NODE_TESTS))

lint: $(VENV)/.ready-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(VENV)/bin/lint-imports --no-cache
	$(RUN) mypy

env: $(VENV)/.ready

# Once, rather than in several processes at a time.
kernels: $(VENV)/.ready
	$(VENV)/bin/python -c 'import pfslam_ros.tools.offline, pfslam_ros.core.compiled as compiled; compiled.load_kernels(print)'

$(VENV)/.ready: setup.py tools/setup_env.sh tools/kilted-wheels.txt
	tools/setup_env.sh $(VENV) $(ROS)
	touch $@

# Plain `torch` would bring gigabytes of CUDA, for one test.
$(VENV)/.ready-dev: $(VENV)/.ready tools/dev-requirements.txt
	$(PIP) --requirement tools/dev-requirements.txt
	$(PIP) torch==2.13.0+cpu || echo "pip has no CPU build of PyTorch here, so the test of training will skip."
	touch $@

$(WHEEL_VENV)/.ready: setup.py tools/setup_env.sh tools/jazzy-wheels.txt $(PACKAGED)
	tools/setup_env.sh $(WHEEL_VENV) jazzy
	touch $@
