package memory

// GrowStack gives a new goroutine, in one step, the 32 KiB of stack that a request takes. Go would double it
// several times on the way down, and adjust each of some dozens of frames every time.
//
//go:noinline
func GrowStack() {
	var frame [20 << 10]byte
	keep(frame[:])
}

//go:noinline
func keep([]byte) {}
