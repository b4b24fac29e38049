// Command arbor-provisioner runs Arbor's Environments on a Kubernetes cluster.
package main

import (
	"os"

	"arbor.dev/arbor/pkg/provisioner"
)

func main() {
	os.Exit(provisioner.Main(os.Args[1:]))
}
