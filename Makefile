# `make help` lists the targets.

PREFIX ?= /usr/local
MODULE_DIR ?= $(PREFIX)/lib/nginx/modules
TARGET := $(or $(CARGO_TARGET_DIR),target)
MODULE := ngx_http_sectional_module
NPM_CI := npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
# The headers to build the module against: Debian's, unless NGINX_SOURCE_DIR names others.
HEADERS := $(if $(NGINX_SOURCE_DIR),,build/nginx/objs/Makefile)
# The end-to-end tests find what they run through these.
UNDER_TEST = SECTIONAL_BIN=$(abspath $(1)) SECTIONAL_MODULE=$(abspath $(2)) scripts/with-nodes
DEBUG := $(call UNDER_TEST,$(TARGET)/debug/sectional,$(TARGET)/debug/lib$(MODULE).so)
RELEASE := $(call UNDER_TEST,build/sectional,build/$(MODULE).so)
# The README's example logs in as admin:admin, on either kind of node.
OWN_NODES := $(if $(SECTIONAL_COUCH_USER),,env SECTIONAL_COUCH_USER=admin SECTIONAL_COUCH_PASSWORD=admin) scripts/with-nodes

.PHONY: help run build binaries test lint bench sim chaos fuzz memcheck deny install deb clean tools debug-builds packages test-packages

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "  make %-9s %s\n", $$1, $$2 }' Makefile
	@echo "The nodes are CouchDB: from COUCHDB=DIR, else an installed one, else conda-forge's."

run: binaries ## Install what is missing, build, and run a cluster on 127.0.0.1:5984
	@exec $(if $(findstring --node,$(ARGS)),,$(OWN_NODES)) build/sectional dev $(ARGS)

build: binaries build/nodes/node_modules ## Leave release builds of the binary and the module in build/

binaries: packages $(HEADERS)
	cargo build --release --locked -p sectional -p $(MODULE)
	install -D -m 755 $(TARGET)/release/sectional build/sectional
	install -m 644 $(TARGET)/release/lib$(MODULE).so build/$(MODULE).so

test: ## Run the tests. ONLY=WORD picks those with it in their names
	@$(MAKE) --no-print-directory -j4 debug-builds test-packages build/nodes/node_modules tests/clients/node_modules
	$(DEBUG) scripts/test $(ONLY)

lint: tools ## Check formatting, lints, types and the API's docs
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features sectional-fuzz/targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps --lib --features sectional-fuzz/targets
	shellcheck .ci/run config config.make scripts/* packaging/post* packaging/prerm packaging/container/start \
		tests/clients/packaged-machine tests/clients/container-engine
	tests/clients/node_modules/.bin/eslint --config tests/clients/eslint.config.mjs cluster/src sidecar/src tests/clients
	tests/clients/node_modules/.bin/tsc --noEmit --allowJs --checkJs --strict --target es2022 --module es2022 \
		--moduleDetection force sidecar/src/routes/admin/page.js $(wildcard sidecar/src/scripts/*.js) cluster/src/replicator/waiver/wrapper.js

bench: build ## Run the benchmarks. ONLY=NAME picks some
	@scripts/need valgrind wrk
	$(RELEASE) cargo run --release --locked -p sectional-tests --bin bench -- $(ONLY)

sim: ## Run the simulation: SEEDS seeds (default 1000) from SEED on. LOG=trace shows every request
	cargo run --release --locked -p sectional-sim -- $(or $(SEED),1) $(or $(SEEDS),1000) $(LOG)

chaos: build test-packages ## Run the fault campaign. SEED=N and MINUTES=M shape it
	$(RELEASE) cargo run --release --locked -p sectional-tests --bin chaos -- $(or $(SEED),1) $(or $(MINUTES),2)

fuzz: ## Fuzz each parser for SECONDS (default 120)
	scripts/fuzz $(or $(SECONDS),120)

memcheck: test-packages $(HEADERS) build/nodes/node_modules ## Run the module's tests with nginx under valgrind
	@scripts/need valgrind
	cargo build --locked --workspace
	scripts/newest-nginx $(abspath build/memcheck) \
		--with-cc-opt=-DNGX_DEBUG_PALLOC=1 --with-http_v2_module --with-http_auth_request_module \
		--with-http_realip_module --with-http_slice_module --with-http_sub_module
	$(call UNDER_TEST,$(TARGET)/debug/sectional,build/memcheck/source/objs/$(MODULE).so) \
		env SECTIONAL_NGINX=$(abspath scripts/nginx-under-valgrind) scripts/test module:: configs:: cache::

deny: ## Check the licences and sources of the dependencies
	@cargo deny --version >/dev/null 2>&1 || { echo "Installing cargo-deny"; cargo install --locked --debug cargo-deny; }
	cargo deny --locked check licenses sources

install: binaries ## Install under PREFIX (default /usr/local), within DESTDIR
	scripts/install build "$(DESTDIR)" "$(PREFIX)" "$(MODULE_DIR)"

deb: binaries ## Build the two Debian packages in build/, and check them
	@scripts/need lintian
	scripts/package build build
	lintian --fail-on error build/*.deb

clean: ## Remove what was built. The data of `make run` stays in .sectional/
	rm -rf build $(TARGET) tests/clients/node_modules

tools: test-packages $(HEADERS) tests/clients/node_modules

debug-builds: packages $(HEADERS)
	MAKEFLAGS= cargo build --locked --workspace --lib --bins --tests

packages:
	@scripts/need build-essential ca-certificates curl libclang-dev libicu-dev nginx nginx-dev

test-packages: packages
	@scripts/need chromium etcd-server git libnss-wrapper mmdebstrap openssl prometheus prometheus-node-exporter shellcheck systemd

build/nginx/objs/Makefile: $(wildcard /usr/share/nginx/src/src/core/nginx.h) | packages
	scripts/configure-nginx build/nginx

build/nodes/node_modules: cli/nodes/package-lock.json
	@echo "Installing npm packages: pouchdb-server"
	@mkdir -p build/nodes && cp cli/nodes/package*.json build/nodes/
	@cd build/nodes && $(NPM_CI) && touch node_modules

tests/clients/node_modules: tests/clients/package-lock.json
	@echo "Installing npm packages: the clients and linters in tests/clients/package.json"
	@cd tests/clients && $(NPM_CI) && touch node_modules
