# The C tests. `pip install` builds the core itself, with CORE_FLAGS, through build_core.py.
# Never -ffast-math: it would defeat the checks for NaN.
CORE_FLAGS = -std=c11 -O3 -fopenmp-simd -ffp-contract=fast -fno-math-errno -fno-trapping-math -fno-semantic-interposition -Wall -Wextra
BUILD ?= build

test: $(BUILD)/test_core
	$(RUN) $<

$(BUILD)/test_core: $(wildcard src/*.[ch] tests/*.[ch]) Makefile
	mkdir -p $(BUILD)
	$(CC) $(CORE_FLAGS) -Werror $(EXTRA) -Isrc $(filter %.c,$^) -o $@ -lm

.PHONY: test
