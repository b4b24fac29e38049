package archive

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
)

const maxFirstLine = 32

var errDamaged = errors.New("it is damaged or truncated (its checksum does not match); use another copy")

// Reader is an archive whose checksum has been verified.
type Reader struct {
	// Checksum tells this archive from all others.
	Checksum string

	body *io.SectionReader
}

// NewReader verifies an archive of size bytes. Its errors speak of the archive as "it".
func NewReader(in io.ReaderAt, size int64, kind Kind) (*Reader, error) {
	start, err := readFirstLine(in, kind)
	if err != nil {
		return nil, err
	}
	end := size - sha256.Size
	if end < start {
		return nil, errDamaged
	}
	sum, stated := sha256.New(), make([]byte, sha256.Size)
	if _, err := io.Copy(sum, io.NewSectionReader(in, 0, end)); err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(io.NewSectionReader(in, end, sha256.Size), stated); err != nil {
		return nil, err
	}
	if !bytes.Equal(sum.Sum(nil), stated) {
		return nil, errDamaged
	}
	return &Reader{Checksum: hex.EncodeToString(stated), body: io.NewSectionReader(in, start, end-start)}, nil
}

// readFirstLine checks the kind and the version, and returns the line's length.
func readFirstLine(in io.ReaderAt, kind Kind) (int64, error) {
	head, err := io.ReadAll(io.NewSectionReader(in, 0, maxFirstLine))
	if err != nil {
		return 0, err
	}
	line, _, whole := strings.Cut(string(head), "\n")
	stated, ok := strings.CutPrefix(line, kind.prefix())
	switch {
	case ok && whole && stated == version:
		return int64(len(line)) + 1, nil
	case ok && whole && stated != "" && strings.Trim(stated, "0123456789") == "":
		return 0, fmt.Errorf("it is in format %s, and this release reads format %s; use a newer release of Arbor", stated, version)
	case ok:
		return 0, errDamaged
	case strings.HasPrefix(line, Backup.prefix()):
		return 0, errors.New("it is the backup of a shard, which arbor restore reads")
	case strings.HasPrefix(line, Export.prefix()):
		return 0, errors.New("it is the export of a workspace, which kubectl ws import reads")
	}
	return 0, fmt.Errorf("it is no Arbor %s, or its start is damaged or truncated", kind)
}

// Each visits the records from the first. A record is valid only during its visit.
func (r *Reader) Each(visit func(record []byte) error) error {
	unzipped, err := gzip.NewReader(io.NewSectionReader(r.body, 0, r.body.Size()))
	if err != nil {
		return malformed(err)
	}
	records := bufio.NewReader(unzipped)
	var record bytes.Buffer
	for {
		length, err := binary.ReadUvarint(records)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return malformed(err)
		case length > maxRecordBytes:
			return malformed(fmt.Errorf("a record of %d bytes is over the limit of %d", length, maxRecordBytes))
		}
		record.Reset()
		if _, err := io.CopyN(&record, records, int64(length)); err != nil {
			return malformed(err)
		}
		if err := visit(record.Bytes()); err != nil {
			return err
		}
	}
}

func malformed(cause error) error { return fmt.Errorf("its records cannot be read: %w", cause) }
