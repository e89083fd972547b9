PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# Where pip looks for torch's CPU build if the one it finds by itself needs CUDA.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
TORCH := $(shell grep '^torch==' requirements-dev.txt)

.PHONY: install demo test lint check-wheel benchmark

install: $(READY)

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps $(TORCH)
	if grep -qi '^Requires-Dist: nvidia' .venv/lib/*/site-packages/torch-*.dist-info/METADATA; then \
		$(BIN)/pip install --quiet --no-deps --force-reinstall --index-url $(TORCH_INDEX) $(TORCH) \
		|| echo "No CPU build of torch could be fetched, so the CUDA build stays."; fi
	$(BIN)/pip install --quiet -r requirements-dev.txt -e '.[recipes,dashboard]'
	touch $@

demo: $(READY)
	$(BIN)/hybrid-opt demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-wheel: $(READY)
	bash .ci/check-wheel

benchmark: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)
