package chat

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

var errRefused = errors.New("the call was refused")

// A Client calls a model through a proxy, with each of its keys in turn, and checks every reply.
type Client struct {
	model   *Model
	url     string
	keys    []string
	http    http.Client
	started atomic.Int64
	ended   atomic.Int64
}

// Through returns a client of the proxy at this address.
func (m *Model) Through(address string, keys []string) *Client {
	return &Client{
		model: m, url: "http://" + address + "/v1/chat/completions", keys: keys,
		http: http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 1000, DisableCompression: true}},
	}
}

// Calls is the number that have been answered in full.
func (c *Client) Calls() int { return int(c.ended.Load()) }

// Call makes one call.
func (c *Client) Call() error { return c.CallWaiting(func() {}) }

// CallWaiting is Call for a stream, which stands still after its first chunk until wait returns.
func (c *Client) CallWaiting(wait func()) error {
	return c.call(c.keys[int(c.started.Add(1))%len(c.keys)], wait)
}

// Load keeps some calls running for a time, lets the last ones end, and returns how many there were.
func (c *Client) Load(atOnce int, length time.Duration) (int, error) {
	before, deadline, errs := c.Calls(), time.Now().Add(length), make([]error, atOnce)
	var callers sync.WaitGroup
	for n := range atOnce {
		callers.Go(func() {
			for errs[n] == nil && time.Now().Before(deadline) {
				errs[n] = c.Call()
			}
		})
	}
	callers.Wait()
	return c.Calls() - before, cmp.Or(errs...)
}

// CheckGuard fails unless a call passes, and is refused with no key and with an unknown one.
func (c *Client) CheckGuard() error {
	for _, key := range []string{"", "sk-unknown"} {
		if err := c.call(key, func() {}); !errors.Is(err, errRefused) {
			return errors.Join(fmt.Errorf("the key %q was not refused", key), err)
		}
	}
	return c.Call()
}

func (c *Client) call(key string, wait func()) error {
	number, receipts := c.model.lastNumber.Add(1), make(chan struct{}, 1)
	c.model.receipts.Store(number, receipts)
	defer c.model.receipts.Delete(number)

	reply, err := c.post(key, number)
	if err != nil {
		return err
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode != http.StatusOK {
		answer, _ := io.ReadAll(reply.Body)
		return fmt.Errorf("%w with %d: %s", errRefused, reply.StatusCode, answer)
	}
	if err := c.read(reply.Body, receipts, sync.OnceFunc(wait)); err != nil {
		return err
	}
	c.ended.Add(1)
	return nil
}

func (c *Client) post(key string, number int64) (*http.Response, error) {
	start, rest := bodyUpToNumber(number), c.model.bodyAfterNumber
	request, err := http.NewRequest(http.MethodPost, c.url, io.MultiReader(strings.NewReader(start), bytes.NewReader(rest)))
	if err != nil {
		return nil, err
	}
	request.ContentLength = int64(len(start) + len(rest))
	request.Header.Set("Content-Type", "application/json")
	if key != "" {
		request.Header.Set("Authorization", "Bearer "+key)
	}
	return c.http.Do(request)
}

// A tally counts the lines of a reply that have text, the right usage, and a stream's end.
type tally struct{ texts, usages, ends int }

func (c *Client) read(reply io.Reader, receipts chan<- struct{}, wait func()) error {
	want := tally{texts: 1, usages: 1}
	if c.model.Chunks > 0 {
		want = tally{texts: c.model.Chunks, ends: 1}
	}
	if c.model.AsksForUsage {
		want.usages = 1
	}
	var got tally
	usage, lines := fmt.Appendf(nil, `"prompt_tokens":%d,`, c.model.InputTokens()), bufio.NewScanner(reply)
	for lines.Scan() {
		if bytes.Contains(lines.Bytes(), []byte(`"content":"`)) {
			if got.texts++; got.texts > want.texts {
				break
			}
			wait()
			receipts <- struct{}{}
		}
		got.usages += bytes.Count(lines.Bytes(), usage)
		got.ends += bytes.Count(lines.Bytes(), []byte("data: [DONE]"))
	}
	if got != want {
		return errors.Join(fmt.Errorf("the reply has %+v, want %+v", got, want), lines.Err())
	}
	return lines.Err()
}
