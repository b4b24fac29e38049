package etcd

import (
	"errors"
	"net"
	"testing"
)

func TestOnlyAMemberThatFailsAloneIsShunned(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	address := listener.Addr().String()
	m := newMembers([]string{"http://" + address, "http://127.0.0.1:1"})
	conn, err := m.dial(t.Context(), address)
	must(t, err)

	for _, round := range [][]bool{{false, false}, {false, false}, {false, true}, {true, true}, {false, true}} {
		m.judge(round)
		_, err := conn.Write([]byte{0})
		must(t, err)
	}
	m.judge([]bool{false, true})
	if _, err := conn.Write([]byte{0}); !errors.Is(err, net.ErrClosed) {
		t.Errorf("writing to a shunned member: %v, want a closed connection", err)
	}
	if _, err := m.dial(t.Context(), address); err == nil {
		t.Error("a shunned member was dialled")
	}
	m.judge([]bool{true, true})
	conn, err = m.dial(t.Context(), address)
	must(t, err)
	must(t, conn.Close())
}
