# docs/contributing.md describes the targets.

VERSION  ?= $(patsubst v%,%,$(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null))
COMMIT   ?= $(shell git rev-parse --short HEAD 2>/dev/null)
FUZZTIME ?= 30s

# Everything but the race detector's builds shares these, and so one build cache.
export CGO_ENABLED := 0
export GOFLAGS := $(filter-out -trimpath,$(shell go env GOFLAGS)) -trimpath

LDFLAGS := $(if $(VERSION),-X main.version=$(VERSION)) $(if $(COMMIT),-X main.commit=$(COMMIT))
SUDO    := $(if $(filter 0,$(shell id -u)),,sudo -E env "PATH=$(PATH)")

# The tests mostly wait for periods to pass, so more of them run at once than
# two cores would suggest. Many more would starve the agents.
GOTEST = ALTMARK_BIN='$(CURDIR)/bin/altmark' ALTMARK_RACE_BIN='$(CURDIR)/bin/altmark-race' \
	go test -count=1 -vet=off -p 2 -parallel 4 $(if $(SUDO),-exec '$(SUDO)') $(if $(RUN),-run '$(RUN)') $(TESTFLAGS)

.PHONY: build build-race build-release demo tools test test-unit test-ns test-vm lint fuzz generate clean

build:
	go build -ldflags '$(LDFLAGS)' -o bin/altmark ./cmd/altmark

build-race:
	.ci/install .ci
	CGO_ENABLED=1 go build -race -o bin/altmark-race ./cmd/altmark

# The last release, for test/compat. Where it cannot be built, those tests say why.
build-release:
	-@test/compat/release.sh >/dev/null

demo: build
	@$(SUDO) bin/altmark demo $(DEMOFLAGS)

tools:
	.ci/install

# The downloads overlap the build, and a failure in one half does not hide the other.
test:
	@$(MAKE) --no-print-directory -j2 tools build
	@$(MAKE) --no-print-directory -j1 -k -o tools -o build test-unit test-ns

test-unit: tools build
	CGO_ENABLED=1 $(GOTEST) -race $(or $(PKG),$$(go list ./... | grep -v "^$$(go list -m)/test/"))

test-ns: tools build build-race build-release
	$(GOTEST) $(or $(PKG),./test/...)

test-vm:
	.ci/install $(if $(PKG),test/vm $(PKG:/...=),test)
	$(if $(KERNEL),test/vm/fetch.sh $(KERNEL))
	go run ./test/vm $(if $(RUN),-run '$(RUN)') $(if $(SKIP),-skip '$(SKIP)') $(if $(KERNEL),-kernel $(KERNEL)) $(PKG)

lint:
	go vet ./...
	GOGC=300 .ci/golangci-lint run --allow-serial-runners ./...

fuzz:
	@set -e; grep -rE --include='*_test.go' --exclude-dir=.cache -o '^func Fuzz\w*' $(or $(PKG:/...=),.) | sed 's/:func / /' | \
	while read -r file name; do \
		echo "$$name in $$(dirname $$file)"; \
		go test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) "./$$(dirname $$file)"; \
	done

generate:
	go generate ./...

clean:
	rm -rf bin dist

-include packaging/packaging.mk
-include test/bench/bench.mk
