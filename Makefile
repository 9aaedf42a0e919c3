PYTHON ?= python3
BIN := .venv/bin
STAGE := build/typecheck

.PHONY: install demo test lint package

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@echo "Installing PyTorch and the rest into .venv, which takes a few minutes."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/surrogate-rare case four-branch-rare --report build/demo.html

test: install
	$(BIN)/pytest --numprocesses 2

# mypy needs the installed shape: the four source folders as one package.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(STAGE) && mkdir -p $(STAGE)
	cp -R surrogate_rare $(STAGE)/
	cp -R estimators active_learning cases $(STAGE)/surrogate_rare/
	cd $(STAGE) && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache surrogate_rare

# The wheel is built from the sdist, so trying the one checks both.
package: install
	rm -rf dist
	$(BIN)/python -m build --quiet
	PYTHON=$(PYTHON) .ci/package dist/*.whl
