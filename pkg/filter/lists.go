package filter

import (
	"bufio"
	"compress/gzip"
	"io"
	"net/http"
	"sync"

	"k8s.io/apiserver/pkg/endpoints/handlers/responsewriters"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/endpoints/responsewriter"
	"k8s.io/apiserver/pkg/features"
)

// listBufferBytes is also the size above which Kubernetes compresses a response.
const listBufferBytes = 128 << 10

var (
	listBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, listBufferBytes) }}
	compressors = responsewriters.NewGzipWriterPoolOrDie()
)

// WithBufferedLists sends a list in large pieces. Its encoder writes an item at a time, and
// HTTP/2 would make a frame and a system call of every 4 KiB, on the server and on the client.
// It takes over compression too, for which upstream grows a new buffer for each list.
func WithBufferedLists(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if info, ok := request.RequestInfoFrom(req.Context()); !ok || info.Verb != "list" {
			next.ServeHTTP(w, req)
			return
		}
		body := &listBody{response: w, code: http.StatusOK, compress: responsewriters.ContentEncodingSupported(req, features.APIResponseCompression) == "gzip"}
		req = req.WithContext(req.Context())
		req.Header = req.Header.Clone()
		req.Header.Del("Accept-Encoding")

		buffer := listBuffers.Get().(*bufio.Writer)
		buffer.Reset(body)
		next.ServeHTTP(responsewriter.WrapForHTTP1Or2(&bufferedResponse{ResponseWriter: w, buffer: buffer, body: body}), req)
		// If nothing has gone out yet, the whole list is in the buffer.
		body.compress = false
		body.begin()
		// These fail only if the client has gone.
		_ = buffer.Flush()
		if body.compressor != nil {
			_ = body.compressor.Close()
			body.compressor.Reset(nil)
			compressors.Put(body.compressor)
		}
		buffer.Reset(nil)
		listBuffers.Put(buffer)
	})
}

// listBody holds the header back until the first piece shows whether the list is long.
type listBody struct {
	response   http.ResponseWriter
	code       int
	compress   bool
	out        io.Writer
	compressor *gzip.Writer
}

func (b *listBody) begin() {
	if b.out != nil {
		return
	}
	b.out = b.response
	if b.compress {
		b.response.Header().Set("Content-Encoding", "gzip")
		b.response.Header().Add("Vary", "Accept-Encoding")
		b.compressor = compressors.Get().(*gzip.Writer)
		b.compressor.Reset(b.response)
		b.out = b.compressor
	}
	b.response.WriteHeader(b.code)
}

func (b *listBody) Write(p []byte) (int, error) {
	b.begin()
	return b.out.Write(p)
}

type bufferedResponse struct {
	http.ResponseWriter
	buffer *bufio.Writer
	body   *listBody
}

func (r *bufferedResponse) Unwrap() http.ResponseWriter { return r.ResponseWriter }

func (r *bufferedResponse) WriteHeader(code int) { r.body.code = code }

func (r *bufferedResponse) Write(p []byte) (int, error) { return r.buffer.Write(p) }

// Flush has nothing to do: a list is of no use before its end.
func (r *bufferedResponse) Flush() {}
