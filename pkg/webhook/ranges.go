package webhook

import "net/netip"

const (
	linkLocal = "a link-local"
	reserved  = "a reserved"
)

var (
	nat64     = netip.MustParsePrefix("64:ff9b::/96")
	sixToFour = netip.MustParsePrefix("2002::/16")
	// publicIPv6 is all that is handed out for the internet.
	publicIPv6 = netip.MustParsePrefix("2000::/3")

	reservedRanges = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),        // this network
		netip.MustParsePrefix("100.64.0.0/10"),    // carrier-grade NAT
		netip.MustParsePrefix("168.63.129.16/32"), // Azure's host agent, which only looks public
		netip.MustParsePrefix("192.0.0.0/24"),     // protocol assignments
		netip.MustParsePrefix("192.0.2.0/24"),     // documentation
		netip.MustParsePrefix("192.88.99.0/24"),   // 6to4 relays
		netip.MustParsePrefix("198.18.0.0/15"),    // benchmarking
		netip.MustParsePrefix("198.51.100.0/24"),  // documentation
		netip.MustParsePrefix("203.0.113.0/24"),   // documentation
		netip.MustParsePrefix("240.0.0.0/4"),      // future use, and broadcast
		netip.MustParsePrefix("2001::/23"),        // protocol assignments, Teredo among them
		netip.MustParsePrefix("2001:db8::/32"),    // documentation
		netip.MustParsePrefix("3fff::/20"),        // documentation
	}
)

// classify says what kind of address this is, with its article, unless it is public.
func classify(addr netip.Addr) string {
	switch {
	case addr.IsLoopback():
		return "a loopback"
	case addr.IsUnspecified():
		return "the unspecified"
	case addr.IsLinkLocalUnicast():
		return linkLocal
	case addr.IsPrivate():
		return "a private"
	case addr.IsMulticast():
		return "a multicast"
	case !addr.Is4() && !publicIPv6.Contains(addr):
		return reserved
	}
	for _, r := range reservedRanges {
		if r.Contains(addr) {
			return reserved
		}
	}
	return ""
}

// embeddedIPv4 is the address at which a translator or a tunnel would deliver.
func embeddedIPv4(addr netip.Addr) (netip.Addr, bool) {
	b := addr.As16()
	switch {
	case nat64.Contains(addr):
		return netip.AddrFrom4([4]byte(b[12:16])), true
	case sixToFour.Contains(addr):
		return netip.AddrFrom4([4]byte(b[2:6])), true
	}
	return netip.Addr{}, false
}
