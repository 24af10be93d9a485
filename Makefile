PYTHON := .tools/venv/bin/python
# Most tests wait for servers, so more of them run at once than there are cores.
TEST_THREADS ?= 8
SOAK_MINUTES ?= 60
SOAK_RATE ?= 400
ON_POSTGRES ?= 1
FUZZ_SECONDS ?= 120

CLUSTER_IMAGES := weir released pause application
TOOLS := temporal python kafka node helm browser release latest-release

.PHONY: demo test lint generate languages-test oldest-test postgres-test wide-test debezium-test cluster-test monitoring-test soak bench microbench fuzz dist release-check tools

# DEMO_ARGS=--keep leaves it running.
demo:
	@scripts/needs build
	command -v temporal >/dev/null || scripts/tools temporal & cargo build --locked && wait $$!
	PATH="$$PATH:$(CURDIR)/.tools/venv/bin" cargo run --quiet --locked -- demo $(DEMO_ARGS)

tools:
	@scripts/needs build test $(TOOLS)
	scripts/tools $(TOOLS)

# TESTS=mirror runs only the tests with that in their names. Those then install what else they need, and
# get a build that is quicker to make.
test: $(if $(TESTS),,tools)
	@scripts/needs build test kafka
	scripts/tools temporal python kafka
	cargo test --locked --no-fail-fast $(if $(TESTS),--profile dev) -- --test-threads=$(TEST_THREADS) $(TESTS)

lint: tools
	scripts/tools linters go java
	scripts/lint

generate:
	scripts/tools python
	cargo build --locked
	$(PYTHON) scripts/generate.py target/debug/weir

# Workers in Go, Java, TypeScript and Python.
languages-test:
	@scripts/needs build test kafka java
	scripts/tools temporal python kafka node go java typescript
	cargo test --locked --test real -- --ignored --test-threads=4 languages::

# As root. The cluster and its images' builder each run in namespaces with no network.
cluster-test:
	@scripts/needs build bundled test kafka release monitoring engine cluster
	scripts/tools temporal python kafka helm release kubernetes
	cargo test --locked --no-run
	cargo build --locked --release --features bundled
	.ci/with-engine sh -c 'scripts/test-images $(CLUSTER_IMAGES) && docker save -o .tools/images.tar $(CLUSTER_IMAGES:%=weir-test/%:latest)'
	TEST_PATIENCE_SECONDS=900 $(PYTHON) scripts/with_cluster.py .tools/images.tar \
		cargo test --locked --test real -- --ignored --nocapture --test-threads=1 cluster:: monitoring::

monitoring-test:
	@scripts/needs build test kafka monitoring
	scripts/tools temporal python kafka helm
	cargo test --locked --test real -- --ignored monitoring::

# The promises on the oldest Kafka and Temporal that weir supports.
oldest-test: tools
	scripts/tools oldest
	OLDEST_SERVERS=1 cargo test --locked --test real -- --test-threads=$(TEST_THREADS) \
		main_job:: crashes:: logs:: mirror::copying:: reruns:: outages:: cases:: signals:: queues:: updates:: endings:: outcomes:: commands::check_ checks::settings_ \
		accounts:: orders:: redelivery::

# The promises on Temporal's four services over PostgreSQL.
postgres-test: tools
	scripts/tools services
	ON_POSTGRES=1 cargo test --locked --test real -- --include-ignored --test-threads=3 \
		postgres:: main_job:: crashes:: changes:: histories:: failed_batches:: outages:: starts:: jobs:: errors::a_keyword \
		reruns::each_attempt log_clock::a_crash set_aside::a_bad_record

wide-test:
	scripts/tools temporal python kafka
	cargo build --locked --release
	PARTITIONS=5000 OPEN_WINDOWS=1000 TEST_PATIENCE_SECONDS=600 WEIR_BINARY=$(CURDIR)/target/release/weir \
		cargo test --locked --test real -- --test-threads=1 wide:: many_open_windows

# It needs PostgreSQL's server, which pg_config finds.
debezium-test:
	scripts/tools temporal python kafka debezium
	cargo test --locked --test real -- --ignored debezium::

# ON_POSTGRES=0 runs it on the dev server.
soak:
	scripts/tools temporal python kafka $(if $(filter 1,$(ON_POSTGRES)),services)
	cargo build --locked --release
	ON_POSTGRES=$(ON_POSTGRES) SOAK_SECONDS=$$(($(SOAK_MINUTES) * 60)) SOAK_RATE=$(SOAK_RATE) TEST_PATIENCE_SECONDS=600 \
		WEIR_BINARY=$(CURDIR)/target/release/weir cargo test --locked --test real -- --ignored --nocapture soak::

# The headline trials. BENCH_ARGS="--rounds 1 weir limit" chooses others, --all runs all, and --postgres changes the server.
bench:
	scripts/tools temporal python kafka $(if $(filter --postgres,$(BENCH_ARGS)),services)
	cargo build --locked --release
	$(PYTHON) benches/run.py $(BENCH_ARGS)

microbench:
	cargo bench --locked --features internals --bench micro

fuzz:
	scripts/fuzz $(FUZZ_SECONDS)

dist:
	@scripts/needs build bundled
	scripts/tools helm
	scripts/dist

# Where no Docker engine answers, it starts one for the image, which takes root.
release-check: tools
	@scripts/needs bundled engine
	scripts/release-check dist
	$$(docker info >/dev/null 2>&1 || echo .ci/with-engine) scripts/release-check image
	scripts/release-check git package
