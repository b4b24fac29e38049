package launch

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
)

// Ports are drawn from below the kernel's ephemeral range, so that no outgoing connection can take one while its
// server starts or restarts.
const (
	firstPort = 12000
	lastPort  = 32000
)

const loopback = "127.0.0.1"

var portsHandedOut sync.Map

// FreePort returns a loopback port that nothing listens on, and that it has not returned before.
func FreePort() (int, error) {
	for range 1000 {
		port := firstPort + rand.IntN(lastPort-firstPort)
		if _, taken := portsHandedOut.LoadOrStore(port, struct{}{}); taken {
			continue
		}
		if listener, err := net.Listen("tcp", address(port)); err == nil {
			return port, listener.Close()
		}
	}
	return 0, fmt.Errorf("no free port on %s between %d and %d", loopback, firstPort, lastPort)
}

func address(port int) string {
	return net.JoinHostPort(loopback, strconv.Itoa(port))
}
