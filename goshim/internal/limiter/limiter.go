// Package limiter carries a gate's charges to the ledger shards that own their keys.
package limiter

import (
	"math/bits"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// Limiter is the process's counters. It holds no config, so it outlives reloads.
type Limiter struct {
	shards [bridge.LedgerShards]*bridge.Object
	start  time.Time
	keys   keyCounts
	places [64]placeShard
}

// Shared returns the one Limiter.
var Shared = sync.OnceValues(func() (*Limiter, error) {
	l := &Limiter{start: time.Now()}
	for index := range l.shards {
		var err error
		if l.shards[index], err = bridge.NewSingle().Open(bridge.LedgerSpec{Shard: index}); err != nil {
			return nil, err
		}
	}
	return l, nil
})

// Settle puts the value of a gate's OutLedger field to its shards, and appends their answer to
// reply.
func (l *Limiter) Settle(field []byte, now time.Time, maxKeys int, reply []byte) ([]byte, error) {
	shards, message := bridge.Uint16(field), bridge.Message(field[2:len(field):len(field)])
	l.keys.markFull(&message, maxKeys)
	elapsed := l.clock(now)
	if bits.OnesCount16(shards) == 1 {
		index := bits.TrailingZeros16(shards)
		l.shards[index].Hold()
		defer l.shards[index].Release()
		return l.ask(index, elapsed, message, reply)
	}
	return l.settleAcross(shards, elapsed, message, reply)
}

// clock is the ledgers' time. A wall clock that is set back would lock everyone out for as long.
func (l *Limiter) clock(now time.Time) int64 { return int64(now.Sub(l.start)) }

// settleAcross holds every shard concerned, always in one order, so that the charge is all or none.
func (l *Limiter) settleAcross(shards uint16, now int64, message bridge.Message, reply []byte) ([]byte, error) {
	var held []int
	for index, shard := range l.shards {
		if shards&(1<<index) != 0 {
			shard.Hold()
			defer shard.Release()
			held = append(held, index)
		}
	}
	peek := append(bridge.Message(nil), message...)
	peek.Add(bridge.LedgerPeek, "")
	start := len(reply)
	var err error
	for _, index := range held {
		if reply, err = l.shards[index].AskHeld(now, peek, reply[:start]); err != nil {
			return nil, err
		}
		for _, value := range bridge.FieldsOf(reply[start:]) {
			message = append(message, value...)
		}
	}
	// Every shard gives the same verdict, but only its own overflows.
	var overflows bridge.Message
	for _, index := range held {
		if len(reply) > start {
			for tag, value := range bridge.FieldsOf(reply[start:]) {
				if tag == bridge.OutOverflowed {
					overflows.Add(tag, string(value))
				}
			}
		}
		if reply, err = l.ask(index, now, message, reply[:start]); err != nil {
			return nil, err
		}
	}
	return append(reply, overflows...), nil
}

func (l *Limiter) ask(shard int, now int64, message, reply []byte) ([]byte, error) {
	start := len(reply)
	reply, err := l.shards[shard].AskHeld(now, message, reply)
	if err != nil {
		return nil, err
	}
	for tag, value := range bridge.FieldsOf(reply[start:]) {
		if tag == bridge.OutKeys {
			l.keys.set(value[4:], shard, int(bridge.Uint32(value)))
		}
	}
	return reply, nil
}

// Sweep drops some of the buckets that have refilled, so that memory falls when traffic does.
func (l *Limiter) Sweep(maxKeys int) error {
	for index := range l.shards {
		message := bridge.Message{byte(uint16(1) << index), byte(uint16(1) << index >> 8)}
		message.Add(bridge.LedgerSweep, "")
		if _, err := l.Settle(message, time.Now(), maxKeys, nil); err != nil {
			return err
		}
	}
	return nil
}

// Keys returns how many keys each limit holds.
func (l *Limiter) Keys() map[string]int { return l.keys.totals() }
