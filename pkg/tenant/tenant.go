// Package tenant keeps tenants from using up a shard. A tenant is a child of root,
// or a home, with all that is below it, so making workspaces multiplies no limit.
package tenant

import (
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/component-base/metrics"
	"k8s.io/component-base/metrics/legacyregistry"
)

// Limit names one limit, in flags, messages and metrics.
type Limit string

// The limits. Each holds for a tenant on one shard.
const (
	Requests   Limit = "requests"
	Watches    Limit = "watches"
	Workspaces Limit = "workspaces"
	Objects    Limit = "objects"
	Bytes      Limit = "bytes"
	WriteRate  Limit = "write-rate"
)

var allLimits = []Limit{Requests, Watches, Workspaces, Objects, Bytes, WriteRate}

var refusals = metrics.NewCounterVec(&metrics.CounterOpts{
	Name: "arbor_tenant_refusals_total", Help: "Requests that were refused because their tenant was at a limit.",
}, []string{"limit"})

func init() {
	legacyregistry.MustRegister(refusals)
	// An alert sees no rise in a series that begins with the first refusal.
	for _, limit := range allLimits {
		refusals.WithLabelValues(string(limit))
	}
}

// Limits has a value for every Limit. It is a pflag.Value, which changes those that it is given.
type Limits map[Limit]int64

// DefaultLimits are for the children of root, which an administrator has granted.
func DefaultLimits() Limits {
	return Limits{Requests: 512, Watches: 20_000, Workspaces: 120_000, Objects: 2_000_000, Bytes: 2 << 30, WriteRate: 8 << 20}
}

// DefaultHomeLimits are for homes, which anyone can have.
func DefaultHomeLimits() Limits {
	return Limits{Requests: 128, Watches: 2_000, Workspaces: 500, Objects: 50_000, Bytes: 128 << 20, WriteRate: 1 << 20}
}

func (l Limits) format(limit Limit) string {
	if limit == Bytes || limit == WriteRate {
		return resource.NewQuantity(l[limit], resource.BinarySI).String()
	}
	return fmt.Sprint(l[limit])
}

// String implements pflag.Value.
func (l Limits) String() string {
	parts := make([]string, len(allLimits))
	for i, limit := range allLimits {
		parts[i] = string(limit) + "=" + l.format(limit)
	}
	return strings.Join(parts, ",")
}

// Type implements pflag.Value.
func (Limits) Type() string { return "name=value,..." }

// Set implements pflag.Value.
func (l Limits) Set(text string) error {
	for pair := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
		if !slices.Contains(allLimits, Limit(name)) {
			return fmt.Errorf("there is no limit %q; there are %v", name, allLimits)
		}
		quantity, err := resource.ParseQuantity(value)
		number := quantity.Value()
		if err != nil || quantity.CmpInt64(number) != 0 || number < 1 {
			return fmt.Errorf("%s=%s: the value must be a whole number above 0, such as 500 or 2Gi", name, value)
		}
		l[Limit(name)] = number
	}
	return nil
}

// Tenant is who is charged.
type Tenant struct {
	// Name is a workspace's path or, where no workspace is to blame, "user <name>".
	Name string
	home bool
}

// Policy says who the tenants are, and what each may use.
type Policy struct {
	Limits, HomeLimits Limits
	// HomeOf returns the home that a path is in. It reports whether the path is in
	// the part of the tree that is kept for homes. It is nil if there are no homes.
	HomeOf func(logicalcluster.Path) (home logicalcluster.Path, reserved bool)
}

// Of returns the tenant of a workspace. Root and the buckets of homes have none.
func (p *Policy) Of(path logicalcluster.Path) (Tenant, bool) {
	if p.HomeOf != nil {
		if home, reserved := p.HomeOf(path); reserved {
			return Tenant{Name: home.String(), home: true}, !home.Empty()
		}
	}
	root, rest, below := strings.Cut(path.String(), ":")
	child, _, _ := strings.Cut(rest, ":")
	if !below {
		return Tenant{}, false
	}
	return Tenant{Name: path.String()[:len(root)+1+len(child)]}, true
}

func (p *Policy) limitsOf(t Tenant) Limits {
	if t.home {
		return p.HomeLimits
	}
	return p.Limits
}

// exceeded describes a refusal, and counts it.
func (p *Policy) exceeded(t Tenant, limit Limit, wayOut string) error {
	refusals.WithLabelValues(string(limit)).Inc()
	flag := "--tenant-limits"
	if t.home {
		flag = "--home-limits"
	}
	return fmt.Errorf("tenant %q is at its limit %s=%s, which counts all its workspaces on this shard together; %s, or ask the operator to raise %s",
		t.Name, limit, p.limitsOf(t).format(limit), wayOut, flag)
}
