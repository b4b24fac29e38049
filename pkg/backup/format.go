// Package backup copies a running shard, at one revision and with its keys, into an archive, and
// makes a root directory from such an archive.
//
// Each record starts with a byte that says what follows: the header, as JSON, which comes first;
// a lease, as JSON, before the first key that has it; or a key, as etcd's KeyValue message. Keys
// are in order.
package backup

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/protobuf/proto"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/authn"
	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/pki"
	"arbor.dev/arbor/pkg/shard/credential"
)

const (
	tagHeader = 'h'
	tagLease  = 'l'
	tagKey    = 'k'

	// maxRevision leaves room to jump ahead.
	maxRevision = 1 << 62
)

// keyFiles are the files of a root directory that a server cannot make again.
var keyFiles = []string{pki.KeyFile, pki.CertFile, credential.KeyFile, credential.CertFile, authn.AdminTokensFile}

type header struct {
	Shard    string            `json:"shard"`
	Revision int64             `json:"revision"`
	Taken    time.Time         `json:"taken"`
	Files    map[string][]byte `json:"files"`
}

type lease struct {
	ID int64 `json:"id"`
	// Seconds is the time that it had left.
	Seconds int64 `json:"seconds"`
}

// Summary describes a backup.
type Summary struct {
	Shard    string
	Revision int64
	Taken    time.Time
	Keys     int
}

func (s Summary) String() string {
	return fmt.Sprintf("shard %q as of %s (%d keys, revision %d)", s.Shard, s.Taken.UTC().Format(time.RFC3339), s.Keys, s.Revision)
}

// sink takes the contents of a backup.
type sink interface {
	AddLease(id, seconds int64) error
	AddKey(*mvccpb.KeyValue) error
}

type discard struct{}

func (discard) AddLease(int64, int64) error   { return nil }
func (discard) AddKey(*mvccpb.KeyValue) error { return nil }

// decoder checks records and passes them on.
type decoder struct {
	sink   sink
	header *header
	leases map[int64]bool
	last   []byte
	keys   int
	// versioned says that the key with the store's format was seen.
	versioned bool
}

// Check reads a whole backup, and fails unless this release can restore it.
func Check(in *archive.Reader) (Summary, error) {
	d, err := decode(in, discard{})
	if err != nil {
		return Summary{}, err
	}
	return d.summary(), nil
}

func decode(in *archive.Reader, to sink) (*decoder, error) {
	d := &decoder{sink: to, leases: map[int64]bool{}}
	if err := in.Each(d.record); err != nil {
		return nil, err
	}
	if !d.versioned {
		return nil, errors.New("it holds no Arbor store")
	}
	return d, nil
}

func (d *decoder) summary() Summary {
	return Summary{Shard: d.header.Shard, Revision: d.header.Revision, Taken: d.header.Taken, Keys: d.keys}
}

func (d *decoder) record(record []byte) error {
	if len(record) == 0 || (record[0] == tagHeader) != (d.header == nil) {
		return errors.New("its records are out of order")
	}
	switch tag, body := record[0], record[1:]; tag {
	case tagHeader:
		return d.readHeader(body)
	case tagLease:
		var l lease
		if err := json.Unmarshal(body, &l); err != nil || l.ID == 0 || l.Seconds < 1 {
			return errors.New("it has a malformed lease")
		}
		d.leases[l.ID] = true
		return d.sink.AddLease(l.ID, l.Seconds)
	case tagKey:
		return d.readKey(body)
	default:
		return fmt.Errorf("it has a record of the unknown type %q", tag)
	}
}

func (d *decoder) readHeader(body []byte) error {
	d.header = &header{}
	if err := json.Unmarshal(body, d.header); err != nil || d.header.Revision < 1 || d.header.Revision > maxRevision {
		return errors.New("it has a malformed header")
	}
	for name := range d.header.Files {
		if !slices.Contains(keyFiles, name) {
			return fmt.Errorf("it has the file %.100q, which is not one of a shard's keys", name)
		}
	}
	return nil
}

func (d *decoder) readKey(body []byte) error {
	kv := &mvccpb.KeyValue{}
	if err := proto.Unmarshal(body, kv); err != nil {
		return fmt.Errorf("it has a malformed key: %w", err)
	}
	switch {
	case bytes.Compare(kv.Key, d.last) <= 0:
		return fmt.Errorf("its key %.200q is out of order", kv.Key)
	case kv.CreateRevision < 1 || kv.CreateRevision > kv.ModRevision || kv.ModRevision > d.header.Revision || kv.Version < 1:
		return fmt.Errorf("its key %.200q has impossible revisions", kv.Key)
	case kv.Lease != 0 && !d.leases[kv.Lease]:
		return fmt.Errorf("its key %.200q has an unknown lease", kv.Key)
	case string(kv.Key) == etcd.FormatKey:
		if err := etcd.CheckFormat(string(kv.Value)); err != nil {
			return err
		}
		d.versioned = true
	}
	d.last = kv.Key
	d.keys++
	return d.sink.AddKey(kv)
}
