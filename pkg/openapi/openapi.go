// Package openapi serves each workspace the OpenAPI documents, v2 and v3, of the
// built-in kinds and of its own. A document is built when it is first asked for,
// and shared by all workspaces that have the same kinds.
package openapi

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/NYTimes/gziphandler"
	"github.com/munnerz/goautoneg"
	"k8s.io/apiserver/pkg/endpoints/handlers/negotiation"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/dynamic/hashcache"
)

const (
	v2Path = "/openapi/v2"
	v3Path = "/openapi/v3"

	maxDocumentBytes = 96 << 20
	maxPartBytes     = 32 << 20

	jsonType = "application/json"
)

// Server holds the documents of all endpoints and workspaces.
type Server struct {
	builtIn           func() BuiltIn
	buildingBuiltInV3 sync.Mutex
	// salt is in every key. Clients cache by key, and another process may describe
	// the same definitions in another way.
	salt      string
	documents *hashcache.Cache[document]
	// parts are the v2 descriptions of single definitions, from which a workspace's
	// one large document is put together again after each change.
	parts *hashcache.Cache[description]
}

type document struct {
	content []byte
	etag    string
}

// NewServer makes a server that has built nothing yet. It calls builtIn only for
// requests, when the routes are complete.
func NewServer(builtIn func() BuiltIn) *Server {
	return &Server{
		builtIn:   builtIn,
		salt:      rand.Text(),
		documents: hashcache.New[document](maxDocumentBytes),
		parts:     hashcache.New[description](maxPartBytes),
	}
}

// recipe says how to make a document, which follows from its key alone.
type recipe struct {
	key   string
	build func(ctx context.Context) (json []byte, err error)
	// protobuf is nil if the document comes as JSON only.
	protobuf *protobufForm
}

type protobufForm struct {
	// mediaTypes are those that a client may ask for. The first is that of the answer.
	mediaTypes []string
	fromJSON   func([]byte) ([]byte, error)
}

func (s *Server) key(path string, set dynamic.Set) string {
	parts := []string{s.salt, path}
	for _, d := range set {
		if d.Served {
			parts = append(parts, d.Hash)
		}
	}
	return digest([]byte(strings.Join(parts, "\x00")))
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// Handler serves /openapi for the definitions that resolve returns, and leaves all other requests to next.
func (s *Server) Handler(resolve dynamic.Resolver, next http.Handler) http.Handler {
	serve := gziphandler.GzipHandler(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if err := resolve.Use(req.Context(), func(set dynamic.Set) error { return s.serve(w, req, set) }); err != nil {
			dynamic.WriteError(w, req, err)
		}
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		path := req.URL.Path
		reads := req.Method == http.MethodGet || req.Method == http.MethodHead
		if reads && (path == v2Path || path == v3Path || strings.HasPrefix(path, v3Path+"/")) {
			serve.ServeHTTP(w, req)
		} else {
			next.ServeHTTP(w, req)
		}
	})
}

// serve has written nothing if it fails.
func (s *Server) serve(w http.ResponseWriter, req *http.Request, set dynamic.Set) error {
	var r recipe
	var err error
	switch path := strings.TrimSuffix(req.URL.Path, "/"); path {
	case v2Path:
		r = s.v2(set)
	case v3Path:
		r = s.v3Index(set)
	default:
		if r, err = s.v3(strings.TrimPrefix(path, v3Path+"/"), set); err != nil {
			return err
		}
	}
	mediaType, err := r.negotiate(req.Header.Get("Accept"))
	if err != nil {
		return err
	}
	doc, err := s.document(req.Context(), r, mediaType)
	if err != nil {
		return err
	}

	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Etag", strconv.Quote(doc.etag))
	w.Header().Add("Vary", "Accept")
	// An outdated hash gets today's document, which must not be kept under it.
	if req.URL.Query().Get("hash") == r.key {
		w.Header().Set("Cache-Control", "private, immutable, max-age=31536000")
	} else {
		w.Header().Set("Cache-Control", "no-cache, private")
	}
	http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(doc.content))
	return nil
}

func (r recipe) negotiate(accept string) (string, error) {
	offered := []string{jsonType}
	if r.protobuf != nil {
		offered = append(offered, r.protobuf.mediaTypes...)
	}
	if accept == "" {
		return jsonType, nil
	}
	switch goautoneg.Negotiate(accept, offered) {
	case "":
		return "", negotiation.NewNotAcceptableError(offered)
	case jsonType:
		return jsonType, nil
	}
	return r.protobuf.mediaTypes[0], nil
}

func (s *Server) document(ctx context.Context, r recipe, mediaType string) (document, error) {
	return s.documents.Get(ctx, r.key+mediaType, func() (document, int, error) {
		const overhead = 512
		content, err := r.build(ctx)
		if err == nil && mediaType != jsonType {
			content, err = r.protobuf.fromJSON(content)
		}
		return document{content: content, etag: digest(content)}, cap(content) + overhead, err
	})
}
