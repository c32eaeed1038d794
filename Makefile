# Every target builds .venv first, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo demo-cascade demo-refit demo-unknown test test-device coverage lint studies docs
.PHONY: benchmark benchmark-logits benchmark-features benchmark-monitor benchmark-guarantees
.PHONY: benchmark-training benchmark-fine-tuning benchmark-refit benchmark-gpu

demo: $(READY)
	$(BIN)/python examples/demo.py $(ARGS)
	$(BIN)/python examples/letters.py $(ARGS)

demo-cascade: $(READY)
	$(BIN)/python examples/cascade.py $(ARGS)

demo-unknown: $(READY)
	$(BIN)/python examples/unknown_letters.py $(ARGS)

demo-refit: $(READY)
	$(BIN)/python examples/wrong_labels.py $(ARGS)

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

test-device: $(READY)
	$(BIN)/pytest -q tests/devices/on_device.py $(ARGS)

coverage: $(READY)
	mkdir -p output
	COVERAGE_FILE=output/.coverage $(BIN)/pytest -q -n 2 --dist worksteal --cov=torch_cutoff \
		--cov-branch --cov-report=term-missing:skip-covered $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

studies: $(READY)
	for study in study1 study2 study3 prostate; do \
		$(BIN)/python examples/paper/$$study.py $(ARGS) || exit 1; \
	done

benchmark: $(READY)
	$(BIN)/python -m benchmarks.launches
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.constrained
	$(BIN)/python -m benchmarks.logits
	$(BIN)/python -m benchmarks.certification
	$(BIN)/python -m benchmarks.sizes
	$(BIN)/python -m benchmarks.walks

benchmark-logits: $(READY)
	$(BIN)/python -m benchmarks.many_classes $(FOLDER)
	$(BIN)/python -m benchmarks.few_rows $(FOLDER)

benchmark-features: $(READY)
	$(BIN)/python -m benchmarks.features $(FOLDER) $(ARGS)

benchmark-monitor: $(READY)
	$(BIN)/python -m benchmarks.monitor $(ARGS)

benchmark-guarantees: $(READY)
	$(BIN)/python -m benchmarks.guarantees $(ARGS)

docs: $(READY)
	$(BIN)/zensical build --strict --clean

benchmark-training: $(READY)
	$(BIN)/python -m benchmarks.training $(ARGS)
	$(BIN)/python -m benchmarks.training.memorising

benchmark-fine-tuning: $(READY)
	$(BIN)/python -m benchmarks.fine_tuning $(FILE)

benchmark-refit: $(READY)
	$(BIN)/python -m benchmarks.refitting $(ARGS)

benchmark-gpu: $(READY)
	$(BIN)/python -m benchmarks.gpu $(ARGS)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
