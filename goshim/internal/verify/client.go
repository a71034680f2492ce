// Package verify asks a control plane about its cookies, and remembers what it said.
package verify

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/connpool"
)

const (
	timeout        = 3 * time.Second
	maxConnections = 256
	cacheBytes     = 16 << 20
	entryBytes     = 160
)

// The cookie goes through no HTTP_PROXY.
var pools = connpool.Pools{NewTransport: func() *http.Transport {
	return &http.Transport{
		MaxConnsPerHost: maxConnections, MaxIdleConnsPerHost: maxConnections,
		IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: 32 << 10, ForceAttemptHTTP2: true,
	}
}}

// Client asks one verify URL.
type Client struct {
	url    *url.URL
	log    *zap.Logger
	asking singleflight.Group

	// The cache has two generations. When the young one is full, the old one is dropped.
	mutex      sync.Mutex
	young, old map[cacheKey]answer
	youngBytes int
}

type cacheKey [sha256.Size]byte

type answer struct {
	key cacheKey
	// status is 0 if there was no answer.
	status  int
	askedAt time.Time
	headers bridge.Message
	// isShared says that it repeats the audience, and so holds for the cookie's other URLs.
	isShared bool
}

// NewClient checks the URL. It sends nothing.
func NewClient(address string, log *zap.Logger) (*Client, error) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" || (parsed.Scheme != "http" && parsed.Scheme != "https") {
		return nil, errors.New("give a whole URL, such as http://localhost:3000/auth/verify")
	}
	return &Client{url: parsed, log: log, young: map[cacheKey]answer{}}, nil
}

// Answer turns the value of an OutNeedSession field into that of an InSessionAnswer.
func (c *Client) Answer(need string) string {
	var question, sharedQuestion string
	var cacheTime time.Duration
	header := http.Header{}
	for tag, field := range bridge.Fields(need) {
		switch tag {
		case bridge.OutQuestion:
			question = field
		case bridge.OutSharedQuestion:
			sharedQuestion = field
		case bridge.OutCacheTime:
			cacheTime = time.Duration(bridge.Int64(field))
		case bridge.OutSetHeader:
			name, value, _ := strings.Cut(field, ":")
			header.Set(name, value)
		}
	}
	keyOf := func(question string) cacheKey { return sha256.Sum256([]byte(header.Get("Cookie") + "\x00" + question)) }
	own, shared := keyOf(question), keyOf(sharedQuestion)
	recall := func() (answer, bool) {
		if a, ok := c.recall(shared, cacheTime); ok {
			return a, true
		}
		return c.recall(own, cacheTime)
	}
	recallOrAsk := func() (any, error) {
		a, ok := recall()
		if !ok {
			a = c.ask(header)
			a.key = own
			if a.isShared {
				a.key = shared
			}
			c.remember(a)
		}
		return a, nil
	}
	// A page's many requests wait for one answer. Each asks for itself only if that does not serve it.
	a, ok := recall()
	for _, key := range []cacheKey{shared, own} {
		if !ok {
			result, _, _ := c.asking.Do(string(key[:]), recallOrAsk)
			a = result.(answer)
			ok = a.key == own || a.key == shared || a.status == 0
		}
	}
	if a.isShared {
		question = sharedQuestion
	}
	m := bridge.Message(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint16(nil, uint16(a.status)), uint64(a.askedAt.UnixNano())))
	m.Add(bridge.OutQuestion, question)
	return string(append(m, a.headers...))
}

// ask is not tied to any one request, since others may be waiting for the same answer.
func (c *Client) ask(header http.Header) answer {
	a := answer{askedAt: time.Now()}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	request := (&http.Request{Method: http.MethodGet, URL: c.url, Header: header}).WithContext(ctx)
	if user := c.url.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	// No redirect is followed: it is the control plane's way to say no.
	response, err := pools.RoundTrip(c.url.Host, request)
	if err != nil {
		c.log.Error("the session service does not answer", zap.String("verify", c.url.Redacted()), zap.Error(err))
		return a
	}
	defer func() { _ = response.Body.Close() }()
	// Read, so that the connection can be used again.
	_, _ = io.CopyN(io.Discard, response.Body, 64<<10)
	const audience = "X-Tidepool-Audience"
	a.status, a.isShared = response.StatusCode, slices.Equal(response.Header[audience], header[audience])
	if a.status >= http.StatusInternalServerError {
		c.log.Error("the session service fails", zap.String("verify", c.url.Redacted()), zap.Int("status", a.status))
	}
	for name, values := range response.Header {
		for _, value := range values {
			if strings.HasPrefix(name, "X-Authenticated-") || strings.HasPrefix(name, "X-Tidepool-") {
				a.headers.AddHeader(bridge.InHeader, name, value)
			}
		}
	}
	return a
}

func (c *Client) recall(key cacheKey, cacheTime time.Duration) (answer, bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	a, ok := c.young[key]
	if !ok {
		a, ok = c.old[key]
	}
	return a, ok && time.Since(a.askedAt) < cacheTime
}

// remember keeps no failure, so that the first request after an outage passes.
func (c *Client) remember(a answer) {
	if a.status == 0 || a.status == http.StatusRequestTimeout || a.status == http.StatusTooManyRequests || a.status >= http.StatusInternalServerError {
		return
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.youngBytes > cacheBytes/2 {
		c.young, c.old, c.youngBytes = map[cacheKey]answer{}, c.young, 0
	}
	c.young[a.key] = a
	c.youngBytes += entryBytes + cap(a.headers)
}
