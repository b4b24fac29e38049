package archive

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var sample = []string{"first", "", strings.Repeat("long", 100)}

func build(t testing.TB, kind Kind, records ...string) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := NewWriter(&out, kind)
	for _, record := range records {
		err = errors.Join(err, w.Add([]byte(record)))
	}
	if err = errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func verify(data []byte) (*Reader, error) {
	return NewReader(bytes.NewReader(data), int64(len(data)), Export)
}

func read(data []byte) (records []string, err error) {
	r, err := verify(data)
	if err != nil {
		return nil, err
	}
	err = r.Each(func(record []byte) error {
		records = append(records, string(record))
		return nil
	})
	return records, err
}

func TestEveryChangeAndEveryCutIsRefusedBeforeARecordIsRead(t *testing.T) {
	whole := build(t, Export, sample...)
	if got, err := read(whole); err != nil || !slices.Equal(got, sample) {
		t.Fatalf("read back %q, error %v", got, err)
	}
	for i := range whole {
		changed := bytes.Clone(whole)
		changed[i] ^= 1
		if _, err := verify(changed); err == nil {
			t.Errorf("a change of byte %d passes", i)
		}
		if _, err := verify(whole[:i]); err == nil || !strings.Contains(err.Error(), "truncated") {
			t.Errorf("a cut at byte %d gives: %v", i, err)
		}
	}
	if _, err := verify(append(whole, 0)); err == nil {
		t.Error("an added byte passes")
	}
}

func TestOtherFilesAreNamedForWhatTheyAre(t *testing.T) {
	for want, data := range map[string][]byte{
		"arbor restore":   build(t, Backup),
		"newer release":   []byte("arbor export 2\n"),
		"no Arbor export": []byte("apiVersion: v1\n"),
	} {
		if _, err := verify(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q in: %v", want, err)
		}
	}
}

func TestSaveLosesNothing(t *testing.T) {
	dir := t.TempDir()
	path, failure := filepath.Join(dir, "file"), errors.New("broken off")
	save := func(kind Kind, result error, records ...string) error {
		return Save(path, kind, func(file *os.File) error {
			_, err := file.Write(build(t, kind, records...))
			return errors.Join(err, result)
		})
	}
	if err := errors.Join(save(Export, nil, "old"), save(Export, nil, "new")); err != nil {
		t.Fatal(err)
	}
	if err := save(Export, failure, "unfinished"); !errors.Is(err, failure) {
		t.Errorf("a failed write gives: %v", err)
	}
	if err := save(Backup, nil, "other kind"); err == nil {
		t.Error("a backup replaced an export")
	}
	data, err := os.ReadFile(path)
	if entries, _ := os.ReadDir(dir); err != nil || !bytes.Equal(data, build(t, Export, "new")) || len(entries) != 1 {
		t.Errorf("left with %v, error %v", entries, err)
	}
}

// FuzzReader gives its input a right checksum, so that it gets as far as the records.
func FuzzReader(f *testing.F) {
	for _, records := range [][]string{nil, sample} {
		whole := build(f, Export, records...)
		f.Add(whole[:len(whole)-sha256.Size])
	}
	f.Add([]byte("arbor export 1\n"))
	f.Fuzz(func(t *testing.T, body []byte) {
		sum := sha256.Sum256(body)
		records, err := read(slices.Concat(body, sum[:]))
		if err != nil {
			return
		}
		if again, err := read(build(t, Export, records...)); err != nil || !slices.Equal(again, records) {
			t.Errorf("%q is read back as %q, error %v", records, again, err)
		}
	})
}
