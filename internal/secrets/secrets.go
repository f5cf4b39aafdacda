// Package secrets reads passwords and TLS material from files, and reads them
// again on each use, so that a renewed file is picked up without a restart.
package secrets

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"slices"
	"sync"
)

// watched is a value made from files. While they cannot be read or make no
// sense, as in the middle of a renewal, the last good value stands.
type watched[T string | *tls.Certificate | *x509.CertPool] struct {
	paths []string
	parse func(contents [][]byte) (T, error)

	mu       sync.Mutex
	contents [][]byte
	value    T
}

func watch[T string | *tls.Certificate | *x509.CertPool](parse func([][]byte) (T, error), paths ...string) (func() T, error) {
	w := &watched[T]{paths: paths, parse: parse}
	_, err := w.load()
	return func() T {
		value, _ := w.load()
		return value
	}, err
}

func (w *watched[T]) load() (T, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	contents := make([][]byte, len(w.paths))
	for i, path := range w.paths {
		var err error
		if contents[i], err = os.ReadFile(path); err != nil {
			return w.value, err
		}
	}
	if !slices.EqualFunc(contents, w.contents, bytes.Equal) {
		value, err := w.parse(contents)
		if err != nil {
			return w.value, err
		}
		w.value, w.contents = value, contents
	}
	return w.value, nil
}

// Password follows a file that holds a password. A byte-order mark and one
// final line ending are not part of it.
func Password(path string) (func() string, error) {
	return watch(func(contents [][]byte) (string, error) {
		text := bytes.TrimPrefix(contents[0], []byte("\xef\xbb\xbf"))
		if line, ok := bytes.CutSuffix(text, []byte("\n")); ok {
			text = bytes.TrimSuffix(line, []byte("\r"))
		}
		if len(text) == 0 {
			return "", errors.New(path + " is empty")
		}
		return string(text), nil
	}, path)
}

// Certificate follows a PEM certificate and its key.
func Certificate(certPath, keyPath string) (func() *tls.Certificate, error) {
	return watch(func(contents [][]byte) (*tls.Certificate, error) {
		pair, err := tls.X509KeyPair(contents[0], contents[1])
		return &pair, err
	}, certPath, keyPath)
}

// Authorities follows a file of PEM certificates to trust.
func Authorities(path string) (func() *x509.CertPool, error) {
	return watch(func(contents [][]byte) (*x509.CertPool, error) {
		pool := x509.NewCertPool()
		if !pool.AppendCertsFromPEM(contents[0]) {
			return nil, errors.New(path + " holds no PEM certificate")
		}
		return pool, nil
	}, path)
}
