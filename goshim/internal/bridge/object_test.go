package bridge

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// signer is an Ed25519 key, named by the byte that its seed repeats.
type signer byte

func (s signer) key() ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(slices.Repeat([]byte{byte(s)}, ed25519.SeedSize))
}

func (s signer) jwk() []byte {
	x := base64.RawURLEncoding.EncodeToString(s.key().Public().(ed25519.PublicKey))
	return fmt.Appendf(nil, `{"kty":"OKP","crv":"Ed25519","x":%q}`, x)
}

func (s signer) request() (m message) {
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode([]byte(`{"alg":"EdDSA"}`)) + "." + encode([]byte(`{"aud":"svc:chat","exp":4102444800}`))
	m.addHeader(inHeader, "Authorization", "Bearer "+signed+"."+encode(ed25519.Sign(s.key(), []byte(signed))))
	return m
}

func open(t *testing.T, pool *Pool, kind string, spec any, links ...*Object) *Object {
	t.Helper()
	object, err := pool.open(kind, spec, links...)
	if err != nil {
		t.Fatal(err)
	}
	return object
}

func load(t *testing.T, keys *Object, s signer) {
	t.Helper()
	if _, err := (Keys{keys}).Load(s.jwk()); err != nil {
		t.Fatal(err)
	}
}

// openGate makes a gate that trusts signer 1, with room for three copies where the bridge has any.
func openGate(t *testing.T) (gate, keys *Object) {
	t.Helper()
	pool := newPool(1)
	if sharedInstance == nil {
		pool = newPool(3)
	}
	keys = open(t, pool, "key_set", map[string]string{"origin": "public_key"})
	load(t, keys, 1)
	ring := map[string]any{"general": map[string]any{"sets": []int{0}}}
	edge := open(t, pool, "edge", map[string]any{"seed": [16]byte{}, "keys": ring}, keys)
	policy := map[string]any{"audience": []string{"svc:chat"}}
	return open(t, pool, "auth", map[string]any{"edge": 0, "policy": policy}, edge), keys
}

func field(reply []byte, tag byte) []byte {
	for each, value := range fields(string(reply[1:])) {
		if each == tag {
			return []byte(value)
		}
	}
	return nil
}

// verdict is "pass", a refusal's code, or an error's text.
func verdict(gate *Object, hint int, s signer) string {
	reply, err := gate.ask(&hint, time.Now().UnixNano(), s.request(), nil)
	switch {
	case err != nil:
		return err.Error()
	case reply[0] == outcomePass:
		return "pass"
	}
	return string(field(reply, outReason))
}

func wantEveryCopyToTrust(t *testing.T, gate *Object, trusted, other signer) {
	t.Helper()
	for index := range gate.pool.slots {
		if got := [2]string{verdict(gate, index, trusted), verdict(gate, index, other)}; got != [2]string{"pass", "bad_signature"} {
			t.Errorf("copy %d answers signers %d and %d with %q", index, trusted, other, got)
		}
	}
}

func TestCopiesMadeLaterHaveWhatWasLoaded(t *testing.T) {
	gate, keys := openGate(t)
	load(t, keys, 2)
	wantEveryCopyToTrust(t, gate, 2, 1)
}

func TestALoadReachesEveryCopy(t *testing.T) {
	gate, keys := openGate(t)
	wantEveryCopyToTrust(t, gate, 1, 2)
	load(t, keys, 2)
	wantEveryCopyToTrust(t, gate, 2, 1)
}

func TestARefusedLoadChangesNoCopy(t *testing.T) {
	gate, keys := openGate(t)
	_, err := Keys{keys}.Load([]byte("no key"))
	if mistake, ok := errors.AsType[*Error](err); !ok || mistake.Status != 400 {
		t.Fatalf("got %v, want the core's 400", err)
	}
	wantEveryCopyToTrust(t, gate, 1, 2)
}

func TestRequestsDuringLoadsGetAVerdict(t *testing.T) {
	gate, keys := openGate(t)
	var clients sync.WaitGroup
	for hint := range 8 {
		clients.Go(func() {
			for range 50 {
				if got := verdict(gate, hint, 1); got != "pass" && got != "bad_signature" {
					t.Errorf("got %q", got)
				}
			}
		})
	}
	for round := range 20 {
		load(t, keys, signer(1+round%2))
	}
	clients.Wait()
	wantEveryCopyToTrust(t, gate, 2, 1)
}

func TestAMistakeNamesItsOption(t *testing.T) {
	err := CheckSettings(members{"limit_headers": "on"})
	if mistake, ok := errors.AsType[*Error](err); !ok || mistake.At != [2]string{"limit_headers", "on"} {
		t.Fatalf("got %#v", err)
	}
}

func TestABadMessageIsAnErrorAndCostsNoInstance(t *testing.T) {
	gate, _ := openGate(t)
	before := gate.pool.slots[0].instance
	if _, err := gate.ask(new(int), 0, []byte{inPath, 9}, nil); err == nil || gate.pool.slots[0].instance != before {
		t.Fatalf("got error %v, and instance %p for %p", err, gate.pool.slots[0].instance, before)
	}
}

// echo has a redactor send length bytes back.
func echo(t *testing.T, redactor *Object, length int) {
	t.Helper()
	const earlier = "earlier"
	path := strings.Repeat("p", length)
	var message message
	message.addHeader(inHeader, "Referer", path+"?token=x")
	reply, err := redactor.ask(new(int), 0, message, []byte(earlier))
	if err != nil {
		t.Fatalf("%d bytes: %v", length, err)
	}
	if string(reply[:len(earlier)]) != earlier || string(field(reply[len(earlier):], outRedacted)[4:]) != path+"?token=REDACTED" {
		t.Fatalf("%d bytes came back changed", length)
	}
}

func TestMessagesAndRepliesOfAnySizeArriveWhole(t *testing.T) {
	redactor := open(t, NewSingle(), "redactor", struct{}{})
	// Each size that a buffer might have is crossed a byte at a time.
	for size := replyRoom; size <= 64<<10; size *= 2 {
		for length := size - 40; length <= size; length++ {
			echo(t, redactor, length)
		}
	}
	echo(t, redactor, 4<<20)
}

func TestALargeCommandAndItsReplyArriveWhole(t *testing.T) {
	secret := slices.Repeat([]byte("0123456789"), 20_000)
	key, _, err := ReadSecret(Secret{Pieces: [][]byte{secret}})
	if err != nil || !slices.Equal(key, secret) {
		t.Fatalf("got %d bytes and %v, want %d", len(key), err, len(secret))
	}
}

func TestHandlesAreFreedOnceTheObjectIsUnreachable(t *testing.T) {
	gate, keys := openGate(t)
	if err := gate.Warm(); err != nil {
		t.Fatal(err)
	}
	pool, copies := gate.pool, slices.Clone(gate.copies)
	countOpen := func() (count int) {
		runtime.GC()
		for index, s := range pool.slots {
			s.lock()
			if _, err := s.instance.ask(copies[index].handle, 0, nil, nil); err == nil {
				count++
			}
			s.unlock()
		}
		return count
	}
	if count := countOpen(); count != len(pool.slots) {
		t.Fatalf("%d of %d copies are open while the gate is reachable", count, len(pool.slots))
	}
	runtime.KeepAlive(gate)
	for deadline := time.Now().Add(30 * time.Second); countOpen() > 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the handles are still open")
		}
	}
	// What it linked to is still held here, and so must still work.
	load(t, keys, 2)
}
