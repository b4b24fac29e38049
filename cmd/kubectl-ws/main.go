// Command kubectl-ws is the kubectl plugin "kubectl ws".
package main

import (
	"os"

	"arbor.dev/arbor/pkg/cli/ws"
)

func main() {
	os.Exit(ws.Run(ws.NewCommand()))
}
