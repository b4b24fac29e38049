// Command arbor-agent is PID 1 of an Environment's pod, and the client of that agent.
package main

import (
	"os"

	"arbor.dev/arbor/pkg/agent"
)

func main() {
	os.Exit(agent.Main(os.Args[1:]))
}
