package webhook

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

var errFakeDial = errors.New("the fake dialer connects to nothing")

// fakeNetwork stands in for the resolver and the dialer, so that no packet is sent.
type fakeNetwork struct {
	// answers are given one for each look-up.
	answers [][]string
	dialled []string
}

func (n *fakeNetwork) guard(t *testing.T, allowed ...string) *Guard {
	t.Helper()
	g, err := NewGuard(allowed)
	if err != nil {
		t.Fatal(err)
	}
	g.resolve = func(_ context.Context, _, host string) (found []netip.Addr, _ error) {
		if len(n.answers) == 0 {
			return nil, &net.DNSError{Name: host, Server: "10.0.0.53:53", Err: "no such host"}
		}
		for _, answer := range n.answers[0] {
			found = append(found, netip.MustParseAddr(answer))
		}
		n.answers = n.answers[1:]
		return found, nil
	}
	g.dial = func(_ context.Context, _, address string) (net.Conn, error) {
		n.dialled = append(n.dialled, address)
		return nil, errFakeDial
	}
	g.ownAddresses = func() ([]netip.Addr, error) {
		return []netip.Addr{netip.MustParseAddr("11.0.0.7"), netip.MustParseAddr("2600::7")}, nil
	}
	return g
}

func TestGuardJudgesAddresses(t *testing.T) {
	for _, tc := range []struct {
		name      string
		allowed   []string
		addresses string
		pass      bool
	}{
		{name: "public", pass: true, addresses: "11.0.0.8 9.255.255.255 172.15.255.255 172.32.0.0 100.63.255.255 100.128.0.0 2600::8 ::ffff:11.0.0.8 64:ff9b::b00:8 2002:b00:8::1"},
		{name: "loopback", addresses: "127.0.0.1 127.255.255.254 ::1"},
		{name: "unspecified", addresses: "0.0.0.0 0.1.2.3 ::"},
		{name: "link-local", addresses: "169.254.0.1 169.254.255.254 fe80::1 fe80::1%eth0 2600::8%eth0"},
		{name: "private", addresses: "10.0.0.1 172.16.0.0 172.31.255.255 192.168.1.1 fc00::1 fdff::1 fec0::1"},
		{name: "multicast", addresses: "224.0.0.1 239.1.1.1 ff02::1 ff0e::1"},
		{name: "reserved", addresses: "100.64.0.0 100.127.255.255 192.0.0.1 198.18.0.1 240.0.0.1 255.255.255.255 2001::1 2001:db8::1 100::1"},
		{name: "own", addresses: "11.0.0.7 2600::7 ::ffff:11.0.0.7 64:ff9b::b00:7 2002:b00:7::"},
		{name: "IPv4 in IPv6", addresses: "::ffff:127.0.0.1 ::ffff:10.0.0.1 ::127.0.0.1 ::ffff:0:7f00:1 64:ff9b::7f00:1 64:ff9b::a9fe:1 64:ff9b:1::a00:1 2002:7f00:1:: 2002:c0a8:101::1"},
		{name: "allowed", allowed: []string{"10.1.0.0/16", "fd00::/64", "11.0.0.7/32"}, pass: true, addresses: "10.1.2.3 ::ffff:10.1.2.3 64:ff9b::a01:203 fd00::1 11.0.0.7"},
		{name: "beside the allowed", allowed: []string{"10.1.0.0/16", "127.0.0.0/8"}, addresses: "10.2.0.1 ::1 0.0.0.0"},
	} {
		for address := range strings.FieldsSeq(tc.addresses) {
			for _, host := range []string{address, "hook.example"} {
				network := &fakeNetwork{answers: [][]string{{address}}}
				_, err := network.guard(t, tc.allowed...).DialContext(t.Context(), "tcp", net.JoinHostPort(host, "443"))
				var refused *RefusedError
				if passed := len(network.dialled) > 0; passed != tc.pass || errors.As(err, &refused) == tc.pass {
					t.Errorf("%s: %s as %s: dialled %q, error %v", tc.name, address, host, network.dialled, err)
				}
			}
		}
	}
}

func TestGuardDialsWhatItChecked(t *testing.T) {
	network := &fakeNetwork{answers: [][]string{{"127.0.0.1", "11.0.0.8", "10.0.0.1", "2600::8"}, {"10.9.8.7"}}}
	guard := network.guard(t)
	if _, err := guard.DialContext(t.Context(), "tcp", "hook.example:8443"); !errors.Is(err, errFakeDial) {
		t.Fatal(err)
	}
	// The name now points inward.
	_, err := guard.DialContext(t.Context(), "tcp", "hook.example:8443")
	if err == nil || !strings.Contains(err.Error(), "--webhook-allowed-cidrs") || strings.Contains(err.Error(), "10.9.8.7") {
		t.Errorf("want a refusal that names the flag and not the address, got %v", err)
	}
	if _, err := guard.DialContext(t.Context(), "tcp", "hook.example:8443"); err == nil || strings.Contains(err.Error(), "10.0.0.53") {
		t.Errorf("want an error that does not name the DNS server, got %v", err)
	}
	if _, err := guard.DialContext(t.Context(), "udp", "11.0.0.8:53"); err == nil {
		t.Error("UDP was accepted")
	}
	if want := []string{"11.0.0.8:8443", "[2600::8]:8443"}; !slices.Equal(network.dialled, want) {
		t.Errorf("dialled %q, want %q", network.dialled, want)
	}
}

func TestGuardFailsClosedWithoutItsOwnAddresses(t *testing.T) {
	network := &fakeNetwork{}
	guard := network.guard(t)
	guard.ownAddresses = func() ([]netip.Addr, error) { return nil, errors.New("no netlink") }
	if _, err := guard.DialContext(t.Context(), "tcp", "11.0.0.8:443"); err == nil || len(network.dialled) > 0 {
		t.Errorf("dialled %q, error %v", network.dialled, err)
	}
}

func TestInterfaceAddressesAreUnmapped(t *testing.T) {
	own, err := interfaceAddresses()
	if err != nil || !slices.Contains(own, netip.MustParseAddr("127.0.0.1")) {
		t.Errorf("got %v, error %v", own, err)
	}
}

func TestBadCIDRs(t *testing.T) {
	for _, cidr := range []string{"", "10.0.0.1", "10.0.0.0/33", "example.com/8", "::ffff:10.0.0.0/104"} {
		if _, err := NewGuard([]string{cidr}); err == nil || !strings.Contains(err.Error(), "--webhook-allowed-cidrs") {
			t.Errorf("%q: error %v", cidr, err)
		}
	}
}
