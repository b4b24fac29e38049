// Package archive is the file format of backups and exports: a sequence of records that is
// written as a stream, and checked as a whole before the first is read.
//
//	"arbor <kind> <version>\n"
//	gzip of the records, each after its length as an unsigned varint
//	SHA-256 of all the bytes above
//
// The checksum shows damage. It is no signature: whoever can change a file can renew it.
package archive

import (
	"compress/gzip"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"
	"io"
)

const (
	version = "1"
	// maxRecordBytes holds the largest object, even if JSON spells each of its bytes as an escape.
	maxRecordBytes = 32 << 20
)

// Kind says what the records of an archive mean.
type Kind string

// The kinds of archive.
const (
	Backup Kind = "backup"
	Export Kind = "export"
)

func (k Kind) prefix() string { return "arbor " + string(k) + " " }

// Writer writes an archive. One that was not closed is refused as truncated.
type Writer struct {
	out     io.Writer
	sum     hash.Hash
	records *gzip.Writer
}

// NewWriter starts an archive on out.
func NewWriter(out io.Writer, kind Kind) (*Writer, error) {
	w := &Writer{out: out, sum: sha256.New()}
	summed := io.MultiWriter(out, w.sum)
	_, err := io.WriteString(summed, kind.prefix()+version+"\n")
	if err == nil {
		w.records, err = gzip.NewWriterLevel(summed, gzip.BestSpeed)
	}
	return w, err
}

// Add appends a record.
func (w *Writer) Add(record []byte) error {
	if len(record) > maxRecordBytes {
		return fmt.Errorf("a record of %d bytes is over the limit of %d", len(record), maxRecordBytes)
	}
	if _, err := w.records.Write(binary.AppendUvarint(nil, uint64(len(record)))); err != nil {
		return err
	}
	_, err := w.records.Write(record)
	return err
}

// Close declares the archive complete. It does not close the underlying writer.
func (w *Writer) Close() error {
	if err := w.records.Close(); err != nil {
		return err
	}
	_, err := w.out.Write(w.sum.Sum(nil))
	return err
}
