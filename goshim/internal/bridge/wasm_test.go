//go:build !tidepool_native

package bridge

import (
	"errors"
	"runtime"
	"strings"
	"testing"
)

// beyondMemory is an address that the core traps on.
const beyondMemory = 0xFFF0_0000

// trap makes one copy of the gate read outside its memory.
func trap(t *testing.T, gate *Object, index int) {
	t.Helper()
	doomed := gate.pool.slots[index].instance
	doomed.input = beyondMemory
	reply, err := gate.ask(&index, 0, signer(1).request(), nil)
	if !errors.Is(err, errTrapped) || !strings.Contains(err.Error(), "out of bounds") || len(reply) > 0 {
		t.Fatalf("got %q and %v, want a trap", reply, err)
	}
	if !doomed.module.IsClosed() || gate.pool.slots[index].instance != nil {
		t.Fatal("the instance outlived its trap")
	}
}

func TestATrapDiscardsOneInstanceAndItsReplacementIsRestored(t *testing.T) {
	gate, keys := openGate(t)
	load(t, keys, 2)
	wantEveryCopyToTrust(t, gate, 2, 1)
	bystander := gate.pool.slots[2].instance
	trap(t, gate, 0)
	trap(t, gate, 1)
	wantEveryCopyToTrust(t, gate, 2, 1)
	if gate.pool.slots[2].instance != bystander {
		t.Error("an instance that did not trap was replaced")
	}
}

func TestALoadBetweenATrapAndTheReplacementIsNotLost(t *testing.T) {
	gate, keys := openGate(t)
	wantEveryCopyToTrust(t, gate, 1, 2)
	trap(t, gate, 0)
	trap(t, gate, 1)
	load(t, keys, 2)
	wantEveryCopyToTrust(t, gate, 2, 1)
}

func TestACopyThatTrapsDuringALoadDoesNotKeepTheOldKeys(t *testing.T) {
	gate, keys := openGate(t)
	wantEveryCopyToTrust(t, gate, 1, 2)
	gate.pool.slots[1].instance.reply = beyondMemory
	load(t, keys, 2)
	wantEveryCopyToTrust(t, gate, 2, 1)
}

// A new instance counts its handles from 1 again.
func TestFreeingAnObjectOfADiscardedInstanceSparesItsSuccessors(t *testing.T) {
	gate, _ := openGate(t)
	stale := []objectCopy{gate.copies[0], {}, {}}
	trap(t, gate, 0)
	wantEveryCopyToTrust(t, gate, 1, 2)
	if gate.copies[0].handle != stale[0].handle {
		t.Fatal("the handle was not used again, so this proves nothing")
	}
	gate.pool.closeCopies(stale)
	wantEveryCopyToTrust(t, gate, 1, 2)
}

func TestABusyInstanceIsPassedOver(t *testing.T) {
	gate, _ := openGate(t)
	gate.pool.slots[0].lock()
	defer gate.pool.slots[0].unlock()
	hint := 0
	if _, err := gate.ask(&hint, 0, nil, nil); err != nil || hint == 0 {
		t.Fatalf("got hint %d and %v, want another instance", hint, err)
	}
}

func TestAWaitingCallerTakesWhicheverInstanceIsFreed(t *testing.T) {
	gate, _ := openGate(t)
	slots := gate.pool.slots
	for _, s := range slots {
		s.lock()
	}
	defer slots[0].unlock()
	defer slots[1].unlock()
	answered := make(chan string, 1)
	go func() { answered <- verdict(gate, 0, 1) }()
	for gate.pool.waiting.Load() == 0 {
		runtime.Gosched()
	}
	slots[2].unlock()
	if got := <-answered; got != "pass" {
		t.Fatalf("got %s, want a pass", got)
	}
}

func TestLargeRequestsLeaveInstancesForOthers(t *testing.T) {
	gate, _ := openGate(t)
	for range cap(gate.pool.largeRequests) {
		gate.pool.largeRequests.take()
	}
	large := signer(1).request()
	large.add(inBody, strings.Repeat("x", longJobBytes))
	ended := make(chan error, 1)
	go func() {
		_, err := gate.ask(new(int), 0, large, nil)
		ended <- err
	}()
	wantEveryCopyToTrust(t, gate, 1, 2)
	if len(ended) > 0 {
		t.Fatal("the large request did not wait for its turn")
	}
	gate.pool.largeRequests.end()
	if err := <-ended; err != nil {
		t.Fatal(err)
	}
}

func TestLargeRepliesLeaveNothingBehind(t *testing.T) {
	const length = 100 << 10
	redactor := open(t, NewSingle(), "redactor", struct{}{})
	sizeAfter := func(rounds int) uint32 {
		for range rounds {
			echo(t, redactor, length)
		}
		return redactor.pool.slots[0].instance.memory.Size()
	}
	if settled, later := sizeAfter(10), sizeAfter(100); later > settled+10*length {
		t.Errorf("memory grew from %d to %d bytes", settled, later)
	}
}
