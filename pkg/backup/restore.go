package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/rootdir"
)

// blindJump is how far revisions jump when the clock is of no use.
const blindJump = 1_000_000_000

// Restore makes a root directory, which must be new or empty, from a backup. It writes nothing
// until it has read and checked all of it.
func Restore(ctx context.Context, in *archive.Reader, directory string) (Summary, error) {
	checked, err := decode(in, discard{})
	if err != nil {
		return Summary{}, err
	}
	if err := checkEmpty(directory); err != nil {
		return Summary{}, err
	}
	dir, err := rootdir.Open(directory)
	if err != nil {
		return Summary{}, err
	}
	defer dir.Close()

	head := checked.header
	// The keys are written while the store is marked as unfinished, so no server starts with only one of the two.
	err = etcd.Seed(ctx, dir.Path("etcd"), nextRevision(head.Revision, time.Now()), func(seeder *etcd.Seeder) error {
		if _, err := decode(in, interruptible{seeder, ctx}); err != nil {
			return err
		}
		for name, data := range head.Files {
			if err := dir.WriteFile(name, data); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		for name := range head.Files {
			_ = os.Remove(dir.Path(name)) // Most failures come before there is one.
		}
		return Summary{}, err
	}
	return checked.summary(), nil
}

// nextRevision is above every revision that the shard has given out since the backup, also after
// an earlier restore of it: no store makes a million writes a second.
func nextRevision(backedUp int64, now time.Time) int64 {
	if micros := now.UnixMicro(); micros > backedUp {
		return micros
	}
	return backedUp + blindJump
}

func checkEmpty(directory string) error {
	entries, err := os.ReadDir(directory)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		// A failed restore leaves the first, and a new file system has the second.
		if name := entry.Name(); name != "lock" && name != "lost+found" {
			return fmt.Errorf("%s exists, and a restore overwrites nothing; choose a new or empty --root-directory", filepath.Join(directory, name))
		}
	}
	return nil
}

type interruptible struct {
	sink
	ctx context.Context
}

func (i interruptible) AddKey(kv *mvccpb.KeyValue) error {
	if err := i.ctx.Err(); err != nil {
		return err
	}
	return i.sink.AddKey(kv)
}
