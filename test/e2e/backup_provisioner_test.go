//go:build linux

package e2e

import (
	"testing"

	"arbor.dev/arbor/test/framework"
)

func TestBackupRestoreRemovesLaterEnvironments(t *testing.T) {
	t.Parallel()
	site := newProvSite(t, startProvCompute(t), framework.StartServer(t))
	site.restart(t)
	old := site.newTenant(t).create(t, "old").running(t)
	objects := old.objects(t)
	// A Lease that is held in the backup would have to expire.
	site.stop(t)
	file := backupTake(t, site.arbor)
	site.restart(t)
	later := site.newTenant(t).create(t, "later").running(t)

	site.stop(t)
	backupRestoreInPlace(t, site.arbor, file)
	site.restart(t)
	later.awaitNoTrace(t)
	framework.WantEqual(t, "the objects of an Environment in the backup", old.running(t).objects(t), objects)
}
