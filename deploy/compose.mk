# Checks of the Docker deployment. Each starts a federation of its own and removes it; the image stays.
# IMAGE_OPTIONS=--source=registry builds on the official Python image where a local base is the default.

COMPOSE_PYTHON = .venv/bin/python
COMPOSE_CHECK = $(COMPOSE_PYTHON) -m pytest --import-mode=prepend --capture=no --verbose

.PHONY: image test-compose test-compose-ci test-compose-full measure-compose

image: install
	$(COMPOSE_PYTHON) deploy/build_image.py $(IMAGE_OPTIONS)

test-compose: image  ## quickstart on all 40 device containers
	$(COMPOSE_CHECK) deploy/test_1_*.py

test-compose-ci: image  ## the same on four
	$(COMPOSE_CHECK) deploy/test_1_*.py --devices=4

test-compose-full: image  ## also: equal to the simulation, the office, resume, flwr run, ten containers killed
	$(COMPOSE_CHECK) deploy

measure-compose: image  ## near_realistic on 40 containers for 25 rounds: memory and round time
	$(COMPOSE_PYTHON) deploy/measure.py $(MEASURE_OPTIONS)
