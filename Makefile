# Every target builds what it needs into bin/, with nothing but Go.
#
# Compile flags are the same everywhere, so that the product, the tests and the
# third-party programs share Go's build cache. Only link flags differ.

BIN     := $(CURDIR)/bin
LDFLAGS := -s -w
MODULES := . test

# Extra arguments, as in `make run ARGS=--secure-port=7443`, `make test-e2e ARGS='-run Story'`
# or `make bench ARGS=-sections=requests`.
ARGS ?=

# Go already keeps every core busy.
.NOTPARALLEL:
.DEFAULT_GOAL := build

.PHONY: help
help: ## List the targets.
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-12s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

.PHONY: build
build: ## Build Arbor's programs.
	go build -ldflags '$(LDFLAGS)' -o '$(BIN)/' ./cmd/... ./examples/...

.PHONY: run
run: build ## Start Arbor, with its data in .arbor.
	bin/arbor start $(ARGS)

.PHONY: run-sharded
run-sharded: build ## Start three shards, with their data in .arbor-sharded.
	hack/run-sharded.sh $(ARGS)

.PHONY: test
test: test-quick test-e2e test-sharded ## Run the unit tests, and the end-to-end tests against one shard and three.

.PHONY: test-quick
test-quick: ## Run the unit tests, which need no third-party program.
	go test ./...
	go -C test test ./framework/... ./bench/...

# Go's test cache does not notice a rebuilt program, hence -count. The tests
# mostly wait on servers, so more of them run at once than there are cores.
.PHONY: test-e2e
test-e2e: build tools ## Run the end-to-end tests.
	go -C test test -count=1 -parallel=6 -timeout=25m ./e2e $(ARGS)

.PHONY: test-sharded
test-sharded: build tools ## Run the end-to-end tests that share a server, against three shards.
	ARBOR_E2E_SHARDS=3 go -C test test -count=1 -parallel=6 -timeout=25m ./e2e $(ARGS)

# The race detector makes the servers several times slower, so fewer tests run at once.
.PHONY: test-race
test-race: tools ## Run the unit and end-to-end tests with the race detector.
	go test -race ./...
	rm -rf '$(BIN)/race'
	go build -race -o '$(BIN)/race/' ./cmd/... ./examples/...
	ln -s ../etcd ../helm ../kube-apiserver ../kubectl '$(BIN)/race/'
	GORACE='log_path=$(BIN)/race/report' ARBOR_BIN_DIR='$(BIN)/race' go -C test test -count=1 -parallel=3 -timeout=90m ./e2e $(ARGS)
	! cat '$(BIN)'/race/report.* 2>/dev/null

.PHONY: bench
bench: build tools ## Measure Arbor beside kube-apiserver; fail if a target is missed.
	go -C test build -ldflags '$(LDFLAGS)' -o '$(BIN)/bench' ./bench
	bin/bench $(ARGS)

.PHONY: demo-environments
demo-environments: build tools ## Show an Environment become a Helm release. ARGS=-keep leaves it running.
	go -C test run -ldflags '$(LDFLAGS)' ./demo $(ARGS)

.PHONY: vet
vet: ## Run go vet.
	for module in $(MODULES); do go -C $$module vet ./... || exit; done

.PHONY: lint
lint: bin/golangci-lint ## Run golangci-lint, which checks the formatting too.
	for module in $(MODULES); do (cd $$module && '$(BIN)/golangci-lint' run ./...) || exit; done

.PHONY: generate
generate: ## Regenerate the generated code.
	hack/update-codegen.sh

.PHONY: verify
verify: ## Check the generated code, the go.mod files and what each program links.
	hack/verify-codegen.sh
	hack/verify-modules.sh

.PHONY: clean
clean: ## Remove bin/. A server's data in .arbor stays.
	rm -rf bin

.PHONY: tools
tools: bin/etcd bin/helm bin/kube-apiserver bin/kubectl ## Build the third-party programs that the tests drive.

# Unstamped, kubectl and kube-apiserver take themselves for v0.0.0.
KUBE_VERSION = $(shell awk '$$1 == "k8s.io/kubernetes" { print $$2 }' test/go.mod)
kube_version_part = $(word $(1),$(subst ., ,$(KUBE_VERSION:v%=%)))
KUBE_LDFLAGS = $(foreach package,k8s.io/component-base/version k8s.io/client-go/pkg/version, \
	-X $(package).gitVersion=$(KUBE_VERSION) \
	-X $(package).gitMajor=$(call kube_version_part,1) \
	-X $(package).gitMinor=$(call kube_version_part,2))

# go build leaves a current program alone, so each recipe touches it for make's sake.
bin/kube-apiserver bin/kubectl: test/go.mod
	go -C test build -ldflags '$(LDFLAGS) $(KUBE_LDFLAGS)' -o '$(CURDIR)/$@' k8s.io/kubernetes/cmd/$(@F)
	@touch $@

bin/etcd: test/go.mod
	go -C test build -ldflags '$(LDFLAGS)' -o '$(CURDIR)/$@' go.etcd.io/etcd/server/v3
	@touch $@

bin/helm: test/go.mod
	go -C test build -ldflags '$(LDFLAGS)' -o '$(CURDIR)/$@' helm.sh/helm/v4/cmd/helm
	@touch $@

bin/golangci-lint: hack/tools/lint/go.mod
	go -C hack/tools/lint build -ldflags '$(LDFLAGS)' -o '$(CURDIR)/$@' github.com/golangci/golangci-lint/v2/cmd/golangci-lint
	@touch $@
