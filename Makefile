PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PACKAGES := cli common estimation evaluation features flows grid infra models online scenarios study tables tasks

.PHONY: run test test-slow install lint types docs benchmarks

run: $(INSTALLED)
	@$(BIN)/gridmargin retrain

test: $(INSTALLED)
	$(BIN)/pytest -m "not slow" --numprocesses 2 --dist loadgroup --no-loadscope-reorder

test-slow: $(INSTALLED)
	$(BIN)/pytest -m slow $(ONLY)

benchmarks: $(INSTALLED)
	$(BIN)/python benchmarks/all.py

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache

# mypy must see the folders under their installed name, so it runs beside a link of that name.
types:
	mkdir -p .venv/typecheck && ln -sfn "$(CURDIR)" .venv/typecheck/gridmargin
	cd .venv/typecheck && ../bin/mypy --config-file gridmargin/pyproject.toml \
		$(addprefix -p gridmargin.,$(PACKAGES))
