BRIDGE := goshim/internal/bridge
SCRIPTS := rust/ffi/scripts
GO_MODULES := goshim xcaddy tests tests/bench
GOLANGCI_VERSION := v2.15.0
GOLANGCI := bin/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint
BIOME_VERSION := 2.6.12
BIOME := bin/biome-$(BIOME_VERSION)/node_modules/.bin/biome

export CARGO_TARGET_DIR ?= $(CURDIR)/target
RELEASE := $(CARGO_TARGET_DIR)/release

# Any other flag or tag compiles Caddy from cold, so each bridge has one set for building, testing
# and linting. The first three tags are xcaddy's. The others select what Go uses without cgo, so that
# both bridges resolve names alike and share their compiled dependencies.
TAGS := nobadger,nomysql,nopgx,netgo,osusergo
USER_GOFLAGS := $(shell go env GOFLAGS 2>/dev/null)
WASM := CGO_ENABLED=0 GOFLAGS='$(USER_GOFLAGS) -trimpath -tags=$(TAGS)'
NATIVE := CGO_ENABLED=1 GOFLAGS='$(USER_GOFLAGS) -trimpath -tags=$(TAGS),tidepool_native'
GO_LDFLAGS ?= -w -s
BUILD_CADDY := go -C xcaddy build -ldflags '$(GO_LDFLAGS)'
# Go's test cache cannot see the binaries under test, and vet runs in `make lint`.
TEST_FLAGS := -count=1 -vet=off -timeout 20m

.NOTPARALLEL:
.DEFAULT_GOAL := build

.PHONY: help
help: ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' Makefile

# Build

.PHONY: run build build-wasm build-race build-released lib wasm abi dist dist-cross tidy clean
run: build ## start Caddyfile.example, and print curl lines to try
	@xcaddy/run-example bin/caddy

build: lib ## bin/caddy, on the native bridge
	$(NATIVE) $(BUILD_CADDY) -o ../bin/caddy

build-wasm: ## bin/caddy-wasm, on the WebAssembly bridge; needs Go alone
	$(WASM) $(BUILD_CADDY) -o ../bin/caddy-wasm

# Unoptimised, Caddy compiles a third sooner. The runtime and wazero would then be too slow to test on.
RACE := -race -gcflags='all=-N -l -dwarf=false' -gcflags=std=-dwarf=false -gcflags=github.com/tetratelabs/...=
build-race: lib ## both binaries with the race detector
	$(NATIVE) $(BUILD_CADDY) $(RACE) -o ../bin/caddy-race
	$(WASM) CGO_ENABLED=1 $(BUILD_CADDY) $(RACE) -o ../bin/caddy-wasm-race

LATEST_RELEASE := 0c1be62
build-released: bin/released/$(LATEST_RELEASE)/caddy-wasm ## bin/released/caddy-wasm: the latest release, from git's history
	ln -sf $(LATEST_RELEASE)/caddy-wasm bin/released/caddy-wasm
bin/released/%/caddy-wasm:
	@git cat-file -e $* || { echo 'this clone lacks the release $*: run `git fetch --unshallow`' >&2; exit 1; }
	rm -rf $(@D) && mkdir -p $(@D)/source
	git archive $* goshim xcaddy | tar -x -C $(@D)/source
	$(WASM) go -C $(@D)/source/xcaddy build -buildvcs=false -ldflags '$(GO_LDFLAGS)' -o ../../caddy-wasm
	rm -r $(@D)/source

lib: ## the static and the shared C library, in target/release
	cargo build --release --locked -p tidepool-ffi
	@$(SCRIPTS)/stage-archive "$(RELEASE)/libtidepool.a" $(BRIDGE)

wasm: ## rebuild the committed tidepool.wasm
	$(SCRIPTS)/build-wasm $(BRIDGE)/tidepool.wasm

abi: ## rewrite the committed tidepool.h and abi.go
	UPDATE_ABI=1 cargo test --locked -p tidepool-ffi --test generated

dist: build build-wasm ## dist/: an archive with both binaries, the C libraries and header, and checksums
	xcaddy/dist "$(RELEASE)" dist

PLATFORMS ?= linux/arm64 darwin/arm64 darwin/amd64 windows/amd64
dist-cross: ## dist/: the WebAssembly build for each of PLATFORMS
	set -e; for platform in $(PLATFORMS); do \
		export GOOS=$${platform%/*} GOARCH=$${platform#*/}; \
		$(WASM) $(BUILD_CADDY) -o ../dist/tidepool-caddy-$$GOOS-$$GOARCH$$(go env GOEXE); \
	done
	cd dist && sha256sum tidepool-* >SHA256SUMS

tidy: ## go mod tidy, in every Go module
	set -e; for module in $(GO_MODULES); do go -C $$module mod tidy; done

clean: ## remove what was built
	rm -rf bin dist target rust/fuzz/target $(BRIDGE)/lib $(BRIDGE)/archive_stamp.h

# Test

.PHONY: test check-wasm test-rust test-c test-shim test-caddy
test: check-wasm test-rust test-c test-shim test-caddy ## the quick tests, on both bridges; needs only what the build needs

check-wasm: ## fail if tidepool.wasm is older than the Rust sources
	@$(SCRIPTS)/hash-sources | cmp -s - $(BRIDGE)/tidepool.wasm.sources || \
		{ echo 'tidepool.wasm is stale: run `make wasm` and commit the result' >&2; exit 1; }

RUST_TESTS := --locked -p tidepool-core -p tidepool-ffi
test-rust: ## the core and the ABI
	cargo test $(RUST_TESTS)

SMOKE := $(CC) -std=c11 -Wall -Wextra -Werror -I $(BRIDGE) tests/c/smoke.c
test-c: lib ## a C program, against each library
	@mkdir -p bin
	$(SMOKE) -o bin/smoke-static "$(RELEASE)/libtidepool.a" -lpthread -ldl -lm
	bin/smoke-static
	$(SMOKE) -o bin/smoke-shared -L "$(RELEASE)" -Wl,-rpath,"$(RELEASE)" -ltidepool
	bin/smoke-shared

# Or the tests would write to the developer's own Caddy data.
test-shim test-shim-slow: export TIDEPOOL_WASM_CACHE = $(CURDIR)/bin/wasm-cache
test-shim: lib ## the Go module
	$(WASM) go -C goshim test $(TEST_FLAGS) ./...
	$(NATIVE) go -C goshim test $(TEST_FLAGS) ./...

# Black-box tests often wait, and the slow ones mostly do, so more of them run at once than there are cores.
test-caddy: build build-wasm ## the built binaries, as black boxes
	$(WASM) go -C tests test $(TEST_FLAGS) -parallel 4 ./...

.PHONY: test-all setup test-parity test-shim-slow test-caddy-slow test-xcaddy test-bench test-real bench fuzz mutants soak
test-all: setup test test-parity test-shim-slow test-caddy-slow test-xcaddy test-bench ## test, and all the other tests

setup: ## install what test-all needs
	.ci/setup test

# With -p, the dependencies would lose the features that RUST_TESTS gives them, and compile again.
PARITY_TESTS := --locked --workspace --test parity
test-parity: ## the native core against the .wasm
	cargo test $(PARITY_TESTS)

test-shim-slow: lib ## the Go module's tests that have the build tag slow
	$(WASM) .ci/slow-tests goshim $(TEST_FLAGS) -tags $(TAGS),slow
	$(NATIVE) .ci/slow-tests goshim $(TEST_FLAGS) -tags $(TAGS),tidepool_native,slow

test-caddy-slow: build build-wasm build-race build-released ## the black-box tests that have the build tag slow
	$(WASM) .ci/slow-tests tests $(TEST_FLAGS) -tags $(TAGS),slow -parallel 8

test-xcaddy: build build-wasm ## the example, on the archive and on Caddys built by the wrapper and by stock xcaddy
	XCADDY_GO_BUILD_FLAGS="-ldflags '-w -s' -trimpath -tags $(TAGS)" xcaddy/test-builds "$$(xcaddy/dist "$(RELEASE)" bin/dist)"

test-bench: ## that the benchmarks catch a guard that skips a check
	$(WASM) go -C tests/bench test $(TEST_FLAGS) ./internal/servers ./internal/chat

test-real: build build-wasm ## the manifest, the recipes and metering, on a real Kubernetes API server, Keycloak and Ollama; not part of test-all
	.ci/setup real
	$(WASM) go -C tests test $(TEST_FLAGS) -tags $(TAGS),real ./real

bench: build build-wasm ## the table of speed and memory; BENCH='-groups headline' passes options
	.ci/setup bench
	$(NATIVE) go -C tests/bench test -c -vet=off -o ../../bin/bench-native.test ./internal/inprocess
	$(WASM) go -C tests/bench test -c -vet=off -o ../../bin/bench-wasm.test ./internal/inprocess
	$(WASM) go -C tests/bench build -o ../../bin/bench
	bin/bench $(BENCH)

fuzz: ## each fuzz target for five minutes; not part of test-all
	rust/fuzz/run
	$(WASM) go -C goshim test -run '^$$' -fuzz FuzzParseSlots -fuzztime 5m ./internal/store/redis

mutants: ## list the changes to the core's gate that its tests miss; takes over an hour, and is not part of test-all
	cargo mutants --version >/dev/null 2>&1 || cargo install --locked cargo-mutants
	env -u CARGO_TARGET_DIR cargo mutants -p tidepool-core -f 'rust/core/src/gate/**' --output "$(CARGO_TARGET_DIR)"

SOAK ?= 10m
soak: build build-wasm ## churn on both bridges for SOAK, checking answers and memory; not part of test-all
	$(WASM) go -C tests test -tags $(TAGS),soak -count=1 -vet=off -timeout 0 -v ./soak -soak $(SOAK)

# Lint

.PHONY: lint lint-rust lint-go lint-shell lint-python lint-js golangci-lint
lint: lint-shell lint-python lint-js lint-go lint-rust ## the formatters' checks and the linters

# Through Clippy's driver, this reuses the tests' dependencies. `cargo clippy` would check them for minutes.
CLIPPY := RUSTC_WORKSPACE_WRAPPER=clippy-driver CLIPPY_ARGS=-Dwarnings cargo test --no-run
lint-rust:
	cargo fmt --all --check
	cargo fmt --check --manifest-path rust/fuzz/Cargo.toml
	$(CLIPPY) $(RUST_TESTS)
	$(CLIPPY) $(PARITY_TESTS)
	cargo clippy --manifest-path rust/fuzz/Cargo.toml --no-default-features --all-targets --locked -- -D warnings
	$(SCRIPTS)/wasm-cargo clippy --release --locked -p tidepool-ffi -- -D warnings

golangci-lint: $(GOLANGCI)
$(GOLANGCI):
	$(WASM) GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

# With Go's default, it spends much of its time collecting garbage.
lint-go: export GOGC = 400
lint-go: lib $(GOLANGCI)
	@! gofmt -l goshim xcaddy tests | sed 's/$$/ needs gofmt/' | grep .
	set -e; for module in $(GO_MODULES); do \
		(cd $$module; go mod tidy -diff; $(WASM) "$(CURDIR)/$(GOLANGCI)" run --build-tags $(TAGS),soak,slow,real); \
	done
	cd $(BRIDGE) && $(NATIVE) "$(CURDIR)/$(GOLANGCI)" run

lint-shell:
	git grep -lE '^#!.*(bash|/sh)$$' -- ':!*.md' | xargs shellcheck

lint-python:
	git ls-files '*.py' | xargs bin/venv-lint/bin/ruff check --no-cache --line-length 120
	git ls-files '*.py' | xargs bin/venv-lint/bin/ruff format --no-cache --line-length 120 --check

$(BIOME):
	npm install --prefix bin/biome-$(BIOME_VERSION) --ignore-scripts --no-audit --no-fund @biomejs/biome@$(BIOME_VERSION)

# The tests' scripts are no modules, and their functions' callers are in Go.
BIOME_CI := xargs $(BIOME) ci --colors off --error-on-warnings --indent-style space --line-width 120
lint-js: $(BIOME)
	git ls-files 'examples/*.js' | $(BIOME_CI)
	git ls-files 'tests/*.js' | $(BIOME_CI) --skip correctness/noUnusedVariables --skip suspicious/noRedundantUseStrict
