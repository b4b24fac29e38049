// Command arbor is the Arbor server.
package main

import (
	"os"

	"arbor.dev/arbor/pkg/command"
)

func main() {
	os.Exit(command.Main(os.Args[1:]))
}
