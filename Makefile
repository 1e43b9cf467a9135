PYTHON ?= python3
export PYTHON

# A sourced ROS 2 is used as it is. Otherwise the environment gets the pinned ROS 2 wheels.
ROS := $(if $(and $(ROS_DISTRO),$(shell $(PYTHON) -c 'import rclpy; print(1)' 2> /dev/null)),system,kilted)
VENV ?= $(if $(filter system,$(ROS)),.venv-$(ROS_DISTRO),.venv)
RUN := $(VENV)/bin/python -m

.PHONY: demo test lint env

demo: $(VENV)/.ready
	test -d demo/flight || $(RUN) pfslam_ros simulate demo --out demo/flight
	$(RUN) pfslam_ros replay demo/flight --out demo/result

# The nodes work in real time, so the other tests get only the time that theirs leave over.
test: $(VENV)/.ready-dev
ifdef TESTS
	PFSLAM_REQUIRE_ROS=1 $(RUN) pytest $(TESTS)
else
	PFSLAM_REQUIRE_ROS=1 nice -n 19 $(RUN) pytest --numprocesses=logical --dist=worksteal --ignore=test/nodes & \
	trap 'kill $$!' INT TERM; PFSLAM_REQUIRE_ROS=1 $(RUN) pytest test/nodes; nodes=$$?; wait $$! && exit $$nodes
endif

lint: $(VENV)/.ready-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(VENV)/bin/lint-imports --no-cache
	$(RUN) mypy

env: $(VENV)/.ready

$(VENV)/.ready: setup.py tools/setup_env.sh tools/kilted-wheels.txt
	tools/setup_env.sh $(VENV) $(ROS)
	touch $@

$(VENV)/.ready-dev: $(VENV)/.ready tools/dev-requirements.txt
	$(RUN) pip install --quiet --constraint $(VENV)/constraints.txt --requirement tools/dev-requirements.txt
	touch $@
