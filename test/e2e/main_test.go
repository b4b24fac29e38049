// Package e2e drives the real programs, as their users do. Package framework says how to write a test.
package e2e

import (
	"testing"

	"arbor.dev/arbor/test/framework"
)

func TestMain(m *testing.M) {
	framework.Main(m)
}
