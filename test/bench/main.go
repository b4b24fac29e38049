// Bench measures Arbor beside kube-apiserver with etcd, the baseline, and exits with status 1 if a target is missed.
//
// Targets are ratios between figures of one run wherever they can be, so that they hold on any machine. Both sides run
// with their defaults, fsync included, on the same disk, and share the cores with the load.
//
// A section starts the servers that it needs and reports its rows. To add one, write a file and list it in sections.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// ballastBytes is never touched. It makes the benchmark's own garbage collections rare.
const ballastBytes = 128 << 20

type section struct {
	name string
	// method tells the reader of the report how the rows were measured.
	method string
	run    func(context.Context, *bench) error
}

var sections = []section{startSection, requestsSection, workspacesSection, churnSection, watchesSection, fairnessSection, customResourcesSection, sharingSection, shardsSection, pluginSection, environmentsSection, provisionerSection}

type options struct {
	sections   []section
	clients    int
	spread     int
	rounds     int
	round      time.Duration
	samples    int
	sizes      []int
	watches    int
	profileDir string
	plot       string

	environments int
}

func main() {
	o := parseFlags()
	// The load shares the cores with the servers, so it spends memory to spare them.
	ballast := make([]byte, ballastBytes)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o)
	stop()
	runtime.KeepAlive(ballast)
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags() options {
	o := options{sections: sections, sizes: []int{1000, 10000, 50000, 100000}}
	flag.Func("sections", "comma-separated `names` of the sections to run (default "+sectionNames()+")", o.setSections)
	flag.Func("sizes", "rising, comma-separated `numbers` of workspaces to measure at (default 1000,10000,50000,100000)", o.setSizes)
	flag.IntVar(&o.clients, "clients", 16, "concurrent clients, each with a connection of its own")
	flag.IntVar(&o.spread, "spread", 500, "workspaces (on the baseline, namespaces) that requests are spread over")
	flag.IntVar(&o.rounds, "rounds", 5, "rounds of each rate and of the start time; the median counts")
	flag.DurationVar(&o.round, "round", 2*time.Second, "length of a round")
	flag.IntVar(&o.samples, "samples", 50, "samples of each latency; the median counts")
	flag.IntVar(&o.watches, "watches", 10000, "open watches to measure at, and at a tenth of that")
	flag.IntVar(&o.environments, "environments", 200, "Environments to provision")
	flag.StringVar(&o.profileDir, "profile-dir", "", "`directory` to save Arbor's CPU and heap profiles in")
	flag.StringVar(&o.plot, "plot", "", "SVG `file` to draw memory and latency against the number of workspaces in")
	flag.Parse()
	if flag.NArg() > 0 || min(o.clients, o.environments, o.rounds, o.samples, o.watches/10) < 1 || o.round <= 0 || o.spread < o.clients {
		fmt.Fprintln(os.Stderr, "bench takes flags only; each number must be positive, and -spread at least -clients")
		os.Exit(2)
	}
	return o
}

func sectionNames() string {
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	return strings.Join(names, ",")
}

func (o *options) setSections(list string) error {
	o.sections = nil
	for name := range strings.SplitSeq(list, ",") {
		i := slices.IndexFunc(sections, func(s section) bool { return s.name == name })
		if i < 0 {
			return fmt.Errorf("no section %q among %s", name, sectionNames())
		}
		o.sections = append(o.sections, sections[i])
	}
	return nil
}

func (o *options) setSizes(list string) error {
	o.sizes = nil
	previous := 0
	for field := range strings.SplitSeq(list, ",") {
		size, err := strconv.Atoi(field)
		if err != nil || size <= previous {
			return fmt.Errorf("%q is not a number above %d", field, previous)
		}
		o.sizes, previous = append(o.sizes, size), size
	}
	return nil
}

// run carries on after a section fails, since the others' figures are still worth having.
func run(ctx context.Context, o options) error {
	fmt.Printf("%s/%s, %d cores, %s, %d clients\n", runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), o.clients)
	var failures []error
	for _, s := range o.sections {
		fmt.Printf("\n== %s\n%s\n\n", s.name, s.method)
		printHeader()
		b := &bench{options: o}
		err := s.run(ctx, b)
		if err := errors.Join(err, b.cleanUp()); err != nil {
			failures = append(failures, fmt.Errorf("section %s: %w", s.name, err))
		}
		failures = append(failures, b.misses...)
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	fmt.Println()
	return errors.Join(failures...)
}
