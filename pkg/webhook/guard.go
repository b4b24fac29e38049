// Package webhook calls URLs that tenants choose, without lending them the
// server's place in the network or its credentials.
package webhook

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// maxAddresses bounds the attempts that one name can cause.
	maxAddresses = 8
	dialTimeout  = 30 * time.Second
	// attemptTimeout is given to each address but the last, so that one that does
	// not answer leaves time for the others.
	attemptTimeout = 2 * time.Second
)

// Guard dials public addresses, and those that the operator has allowed.
type Guard struct {
	allowed []netip.Prefix

	resolve      func(ctx context.Context, network, host string) ([]netip.Addr, error)
	dial         func(ctx context.Context, network, address string) (net.Conn, error)
	ownAddresses func() ([]netip.Addr, error)
}

// NewGuard makes a guard from the values of --webhook-allowed-cidrs.
func NewGuard(allowedCIDRs []string) (*Guard, error) {
	g := &Guard{
		resolve:      net.DefaultResolver.LookupNetIP,
		dial:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		ownAddresses: interfaceAddresses,
	}
	for _, cidr := range allowedCIDRs {
		prefix, err := netip.ParsePrefix(strings.TrimSpace(cidr))
		if err != nil {
			return nil, fmt.Errorf("--webhook-allowed-cidrs: %q is not a CIDR; write it like 10.20.0.0/16 or fd00:1::/64", cidr)
		}
		if prefix.Addr().Is4In6() {
			return nil, fmt.Errorf("--webhook-allowed-cidrs: %q is IPv4-mapped; write it as an IPv4 range, like 10.20.0.0/16", cidr)
		}
		g.allowed = append(g.allowed, prefix.Masked())
	}
	return g, nil
}

// RefusedError reports a host that has no address which may be dialled. It does
// not tell what the name resolved to, since tenants read it.
type RefusedError struct {
	Host  string
	class string
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("webhook host %q is at %s address, which a workspace may not call; "+
		"use a public address, or ask the operator to add it to --webhook-allowed-cidrs", e.Host, e.class)
}

// DialContext resolves the host once, and dials only the addresses that pass,
// by number. So a name that changes its answer gains nothing.
func (g *Guard) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	family, ok := map[string]string{"tcp": "ip", "tcp4": "ip4", "tcp6": "ip6"}[network]
	if !ok {
		return nil, fmt.Errorf("webhooks are called over TCP, not %q", network)
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	addresses, err := g.permitted(ctx, family, host)
	if err != nil {
		return nil, err
	}
	last := len(addresses) - 1
	for _, addr := range addresses[:last] {
		attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
		conn, err := g.dial(attempt, network, net.JoinHostPort(addr.String(), port))
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return g.dial(ctx, network, net.JoinHostPort(addresses[last].String(), port))
}

// permitted returns at least one address, or an error.
func (g *Guard) permitted(ctx context.Context, family, host string) ([]netip.Addr, error) {
	found, err := g.lookUp(ctx, family, host)
	if err != nil {
		return nil, err
	}
	own, err := g.ownAddresses()
	if err != nil {
		return nil, fmt.Errorf("listing the server's own addresses: %w", err)
	}
	var passed []netip.Addr
	refused := &RefusedError{Host: host}
	for _, addr := range found {
		addr = addr.Unmap()
		if class := g.objection(addr, own); class != "" {
			refused.class = class
		} else if len(passed) < maxAddresses {
			passed = append(passed, addr)
		}
	}
	if len(passed) == 0 {
		return nil, refused
	}
	return passed, nil
}

func (g *Guard) lookUp(ctx context.Context, family, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}, nil
	}
	found, err := g.resolve(ctx, family, host)
	if dns := (*net.DNSError)(nil); errors.As(err, &dns) || (err == nil && len(found) == 0) {
		// The resolver's own error names the operator's DNS servers.
		return nil, fmt.Errorf("webhook host %q could not be resolved", host)
	}
	return found, err
}

// objection names what is wrong with an address, or is empty if it may be dialled.
func (g *Guard) objection(addr netip.Addr, own []netip.Addr) string {
	if addr.Zone() != "" {
		return linkLocal
	}
	if slices.ContainsFunc(g.allowed, func(p netip.Prefix) bool { return p.Contains(addr) }) {
		return ""
	}
	class := classify(addr)
	if inner, ok := embeddedIPv4(addr); ok {
		class = g.objection(inner, own)
	}
	if class == "" && slices.Contains(own, addr) {
		return "the server's own"
	}
	return class
}

// interfaceAddresses is asked at each dial, since a machine gains addresses as it runs.
func interfaceAddresses() ([]netip.Addr, error) {
	assigned, err := net.InterfaceAddrs()
	if err != nil {
		return nil, err
	}
	var own []netip.Addr
	for _, a := range assigned {
		if network, ok := a.(*net.IPNet); ok {
			if addr, ok := netip.AddrFromSlice(network.IP); ok {
				own = append(own, addr.Unmap())
			}
		}
	}
	return own, nil
}
