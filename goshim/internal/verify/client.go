// Package verify asks a control plane about its cookies, and remembers what it said.
package verify

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/connpool"
)

const (
	timeout        = 3 * time.Second
	maxConnections = 256
	cacheBytes     = 16 << 20
	// These are what an answer and each of its headers take beside their text.
	entryBytes, headerBytes = 256, 64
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

	mutex       sync.Mutex
	cache       *simplelru.LRU[cacheKey, answer]
	cachedBytes int
}

type cacheKey [sha256.Size]byte

type answer struct {
	bridge.SessionAnswer
	key  cacheKey
	size int
	// isShared says that it repeats the audience, and so holds for the cookie's other URLs.
	isShared bool
}

// NewClient checks the URL. It sends nothing.
func NewClient(address string, log *zap.Logger) (*Client, error) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" || (parsed.Scheme != "http" && parsed.Scheme != "https") {
		return nil, errors.New("give a whole URL, such as http://localhost:3000/auth/verify")
	}
	c := &Client{url: parsed, log: log}
	c.cache, err = simplelru.NewLRU(cacheBytes/entryBytes, func(_ cacheKey, dropped answer) { c.cachedBytes -= dropped.size })
	return c, err
}

// Answer asks the service, unless it has answered lately.
func (c *Client) Answer(question bridge.SessionQuestion) bridge.SessionAnswer {
	header, cacheTime := question.Header, question.CacheTime
	keyOf := func(key string) cacheKey { return sha256.Sum256([]byte(header.Get("Cookie") + "\x00" + key)) }
	own, shared := keyOf(question.Key), keyOf(question.SharedKey)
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
			ok = a.key == own || a.key == shared || a.Status == 0
		}
	}
	if a.Key = question.Key; a.isShared {
		a.Key = question.SharedKey
	}
	return a.SessionAnswer
}

// ask is not tied to any one request, since others may be waiting for the same answer.
func (c *Client) ask(header http.Header) answer {
	a := answer{SessionAnswer: bridge.SessionAnswer{AskedAt: time.Now()}, size: entryBytes}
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
	a.Status, a.isShared = response.StatusCode, slices.Equal(response.Header[audience], header[audience])
	if a.Status >= http.StatusInternalServerError {
		c.log.Error("the session service fails", zap.String("verify", c.url.Redacted()), zap.Int("status", a.Status))
	}
	for name, values := range response.Header {
		for _, value := range values {
			if strings.HasPrefix(name, "X-Authenticated-") || strings.HasPrefix(name, "X-Tidepool-") {
				a.Headers = append(a.Headers, bridge.Header{Name: name, Value: value})
				a.size += headerBytes + len(name) + len(value)
			}
		}
	}
	return a
}

func (c *Client) recall(key cacheKey, cacheTime time.Duration) (answer, bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	a, ok := c.cache.Get(key)
	return a, ok && time.Since(a.AskedAt) < cacheTime
}

// remember keeps no failure, so that the first request after an outage passes.
func (c *Client) remember(a answer) {
	if a.Status == 0 || a.Status == http.StatusRequestTimeout || a.Status == http.StatusTooManyRequests || a.Status >= http.StatusInternalServerError {
		return
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.cache.Remove(a.key)
	c.cache.Add(a.key, a)
	for c.cachedBytes += a.size; c.cachedBytes > cacheBytes; {
		c.cache.RemoveOldest()
	}
}
