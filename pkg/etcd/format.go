package etcd

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// formatVersion names the layout of keys and values that this program reads and writes.
	formatVersion  = 1
	registryPrefix = "/registry/"

	// FormatKey holds the format version of a store.
	FormatKey = "/arbor/format"
)

// ensureFormat claims an empty store, and refuses one that this program might misread or damage.
func ensureFormat(ctx context.Context, kv clientv3.KV) error {
	// A plain read comes first, so that a full store, which refuses any write, can still be opened.
	stored, err := kv.Get(ctx, FormatKey)
	if err != nil {
		return err
	}
	if len(stored.Kvs) > 0 {
		return CheckFormat(string(stored.Kvs[0].Value))
	}

	// One key is enough to tell; a comparison over the range would load all of someone else's data.
	foreign, err := kv.Get(ctx, registryPrefix, clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithLimit(1))
	if err != nil {
		return err
	}
	var claim []clientv3.Op
	if len(foreign.Kvs) == 0 {
		claim = append(claim, clientv3.OpPut(FormatKey, strconv.Itoa(formatVersion)))
	}
	// Another replica may have claimed the store, and written to it, since the first read.
	txn, err := kv.Txn(ctx).If(clientv3.Compare(clientv3.Version(FormatKey), "=", 0)).Then(claim...).Else(clientv3.OpGet(FormatKey)).Commit()
	switch {
	case err != nil:
		return err
	case !txn.Succeeded:
		return CheckFormat(string(txn.Responses[0].GetResponseRange().Kvs[0].Value))
	case len(claim) == 0:
		return errors.New("it has keys under " + registryPrefix + " but no " + FormatKey + ", so it belongs to another server; give Arbor an etcd of its own")
	}
	return nil
}

// CheckFormat fails unless this release can read a store with that value at FormatKey.
func CheckFormat(stored string) error {
	version, err := strconv.Atoi(stored)
	if err != nil || version < 1 {
		return fmt.Errorf("%s holds %.40q, which is not a format version; restore the store from a backup", FormatKey, stored)
	}
	if version > formatVersion {
		return fmt.Errorf("its data is in format %d, and this release reads format %d; run a newer release of Arbor", version, formatVersion)
	}
	return nil
}
